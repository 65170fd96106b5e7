// Chooses and enhances recordings, and opens, saves and discards their results.

import { preview } from "../audio/preview.js";
import { createJob, enhanceFiles, fetchResult, hasJobs, isOutage } from "../dereverb.js";
import { addVersion, formatOf, isUnfinished, newRecording, remember, removeVersion, stemOf, titleOf } from "../model/recordings.js";
import { fileOptions, giveTheSame, settingsForNext } from "../model/settings.js";
import { clearMessages, state, update } from "../model/state.js";
import * as jobs from "./jobs.js";

const GONE = "is no longer on the server. It has expired, was discarded, or needs another API key.";

/** Takes files from the user. Resolves with their recording, once the server has them. */
export async function choose(files) {
  if (!files.length || state.live) return null;
  const names = files.map(({ name }) => name);
  const sizes = files.map(({ size }) => size);
  const shown = state.current;
  const isTheOriginal = shown && !shown.files && `${shown.names}` === `${names}` && `${shown.sizes ?? sizes}` === `${sizes}`;
  const recording = isTheOriginal ? shown : newRecording(names, settingsForNext(state));
  Object.assign(recording, { files, sizes });
  show(recording);
  const { opened, needsFilesFor } = recording;
  recording.needsFilesFor = null;
  if (opened) await open(recording, opened.version);
  if (needsFilesFor || !opened) await (needsFilesFor ?? enhance)(recording);
  return recording;
}

/** Makes a recording the current one, and clears the messages. */
export function show(recording) {
  // The previous recording's preview is dropped, because decoded audio takes much memory.
  if (state.current && state.current !== recording) state.current.opened = null;
  state.current = recording;
  clearMessages();
}

/** Says whether the page has the input files. If not, asks for them, and later runs `action`. */
export function hasFilesFor(action, recording) {
  if (recording.files) return true;
  recording.needsFilesFor = action;
  update({ notice: `Choose ${titleOf(recording)} again. The server keeps only the result.` });
  document.getElementById("file").click();
  return false;
}

/** Makes a new version with the recording's settings. The shown version stays until it is done. */
export async function enhance(recording) {
  const { files, settings, versions } = recording;
  const isUnderWay = recording.upload || versions.some((each) => isUnfinished(each) && giveTheSame(each.settings, settings));
  if (isUnderWay || !hasFilesFor(enhance, recording)) return;
  clearMessages();
  const version = await jobs.upload(recording, files, (how) => send(files, { ...how, options: fileOptions(settings) }));
  if (!version) return;
  addVersion(recording, Object.assign(version, { settings }));
  if (version.isLocal) onVersionEnd(recording, version);
}

/** Uploads files as a job, or in one request if the server has no jobs. Resolves with a version. */
async function send(files, how) {
  if (await hasJobs(how)) {
    const { id, status, progress } = await createJob(files, how);
    return { id, status, progress };
  }
  const { audio, ...facts } = await enhanceFiles(files, { ...how, asJob: false });
  return { ...facts, status: "done", isLocal: true, file: audio };
}

/** Changes the current recording's settings, or the draft if no recording is shown. */
export function changeSettings(changes) {
  const recording = state.current;
  if (!recording) return update({ draft: { ...state.draft, ...changes } });
  recording.settings = { ...recording.settings, ...changes };
  if (recording.error?.code === "invalid_option") recording.error = null;
  remember(recording);
}

/** Opens a version whose job has ended, or shows its error, if the user is waiting for it. */
export function onVersionEnd(recording, version) {
  if (recording !== state.current || version !== recording.wanted || recording.opened?.version === version) return;
  if (version.status === "done") return open(recording, version);
  const { code, detail } = version.problem ?? {};
  recording.error = { code, message: detail ?? `This result of ${titleOf(recording)} ${GONE}` };
  update();
}

/** Shows a version of the list, with its settings. Resolves with whether it can be played. */
export async function listen(recording, version) {
  show(recording);
  Object.assign(recording, { settings: version.settings, wanted: version });
  if (recording.opened?.version !== version) await open(recording, version);
  update();
  return state.current?.opened?.version === version;
}

/** Fetches and previews a version, and shows it if it is still the one that is wanted. */
export async function open(recording, version) {
  const fetching = { progress: undefined };
  recording.fetching = fetching;
  update();
  if (await fetchFile(recording, version, (_, progress) => ((fetching.progress = progress), update()))) {
    const previewed = await preview(recording.files ?? [], version);
    if (state.current === recording && recording.wanted === version) recording.opened = { version, ...previewed };
  }
  if (recording.fetching === fetching) recording.fetching = null;
  update();
}

/** Fetches a job's result into `job.file`, once. Resolves with whether the file is there. */
export async function fetchFile(recording, job, onProgress) {
  try {
    job.file ??= (await fetchResult(job.id, { key: state.key, onProgress })).audio;
  } catch (error) {
    const told = jobs.isGone(error) ? new Error(`This result of ${titleOf(recording)} ${GONE}`) : error;
    // The job is polled again, so that after an outage its result opens once the server answers.
    job.isChecked = false;
    if (recording !== state.current) state.error = told;
    else if (jobs.isGone(error) || !isOutage(error)) recording.error = told;
    update();
  }
  return Boolean(job.file);
}

export async function save(recording, version) {
  clearMessages();
  if (await fetchFile(recording, version)) saveFile(version.file, fileName(recording, version));
}

export function saveFile(blob, name) {
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export const fileName = (recording, version) => `${stemOf(recording)}-enhanced.${formatOf(version)}`;

export function cancelUpload(recording) {
  if (!confirm(`Stop sending ${titleOf(recording)}?`)) return;
  recording.upload?.stopper.abort();
  recording.upload = null;
  update({ notice: "Cancelled." });
}

/**
 * Deletes a version, and asks first if anything would be lost.
 *
 * Deleting the last version also deletes the recording, with its tracks and transcript.
 */
export function discard(recording, version) {
  const isLast = recording.versions.length === 1;
  const isStopping = isUnfinished(version);
  const rest = isLast && (recording.transcript || recording.captions) ? ", with its transcript" : "";
  const question = `${isStopping ? "Stop the work on" : "Delete this result of"} ${titleOf(recording)}${rest}? This cannot be undone.`;
  if ((isStopping || version.status === "done" || rest) && !confirm(question)) return;
  clearMessages();
  [version, ...(isLast ? [recording.tracks, recording.transcript] : [])].forEach(jobs.remove);
  if (isLast && recording === state.current) Object.assign(state, { draft: settingsForNext(state), current: null });
  state.notice = isStopping ? "Cancelled." : "Discarded.";
  removeVersion(recording, version);
}
