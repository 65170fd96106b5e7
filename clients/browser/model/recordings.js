// A recording holds all the work that was done on it, and is remembered until its results expire.
//
// | Field | Holds |
// |---|---|
// | id, names, sizes | What was chosen |
// | settings | What the form shows for it |
// | versions | A job for each time that it was enhanced, with the `settings` used and a `number` |
// | tracks, talkerNames | The job that told its talkers apart, and what the user calls them |
// | transcript | The job that transcribed it, with the `lines` once it is done |
// | captions | The `lines` that were heard live |
//
// A job is {id, status, progress, expires, report, problem}. A job that the server does not hold,
// such as a live recording, has `isLocal`. The fields in IN_MEMORY last only as long as the page.

import { state, stored, update } from "./state.js";

// Each recording has its own item in localStorage, so that two tabs do not overwrite each other's.
const PREFIX = "dereverb.recording.";
const JOB_PREFIX = "dereverb.job."; // Items in the older format, which has one for each job.
const IN_MEMORY = new Set([
  "files", "file", "opened", "wanted", "upload", "fetching", "error", "isChecked", "stopper",
  "needsFilesFor", "interim", "isFinishing",
]);

export const newId = () => crypto.getRandomValues(new Uint32Array(2)).join("-");
export const isUnfinished = (job) => job?.status === "queued" || job?.status === "running";
export const jobsOf = ({ versions, tracks, transcript }) => [...versions, tracks, transcript].filter(Boolean);
export const titleOf = ({ names }) => names.join(", ");
export const formatOf = (version) => version.report?.format ?? version.format ?? "wav";
export const stemOf = ({ names }) => names[0].replace(/\.[^.]*$/, "");

export function newRecording(names, settings) {
  return { id: newId(), names, settings, created: Date.now(), versions: [], talkerNames: [] };
}

/**
 * Adds a version to a recording, and makes it the one to show.
 *
 * Versions are numbered across all recordings of the same name, so that no two rows look alike.
 */
export function addVersion(recording, version) {
  const namesakes = state.recordings.filter((each) => titleOf(each) === titleOf(recording));
  const number = 1 + Math.max(0, ...namesakes.flatMap(({ versions }) => versions.map((each) => each.number)));
  recording.versions.unshift(Object.assign(version, { number, created: Date.now() }));
  recording.wanted = version;
  if (!state.recordings.includes(recording)) state.recordings = [recording, ...state.recordings];
  remember(recording);
}

export function removeVersion(recording, version) {
  recording.versions = recording.versions.filter((each) => each !== version);
  if (recording.opened?.version === version) recording.opened = null;
  if (recording.wanted === version) recording.wanted = recording.opened?.version;
  if (!recording.versions.length) state.recordings = state.recordings.filter((each) => each !== recording);
  remember(recording);
}

/** Stores a recording in localStorage, or removes it if it has no version on the server. */
export function remember(recording) {
  const versions = recording.versions.filter(({ isLocal }) => !isLocal);
  const lasting = (name, value) => (IN_MEMORY.has(name) ? undefined : value);
  stored(() => {
    if (versions.length) localStorage.setItem(PREFIX + recording.id, JSON.stringify({ ...recording, versions }, lasting));
    else localStorage.removeItem(PREFIX + recording.id);
  });
  update();
}

/**
 * Returns the stored recordings, newest first, after converting items in the older format.
 *
 * A setting that such an item lacks gets its value from `defaults`.
 */
export function recall(defaults) {
  for (const [name, job] of itemsUnder(JOB_PREFIX)) {
    const version = { ...job, number: 1, problem: job.error, settings: { ...defaults, ...job.settings } };
    remember({ ...newRecording(job.names, version.settings), created: job.created, versions: [version] });
    stored(() => localStorage.removeItem(name));
  }
  return itemsUnder(PREFIX).map(([, recording]) => recording).sort((a, b) => b.created - a.created);
}

/** Returns `[name, item]` for each valid item in localStorage whose name has this prefix. */
function itemsUnder(prefix) {
  const names = (stored(() => Object.keys(localStorage)) ?? []).filter((name) => name.startsWith(prefix));
  return names.map((name) => [name, stored(() => JSON.parse(localStorage[name]))]).filter(([, item]) => item?.names);
}
