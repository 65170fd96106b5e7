// This browser's jobs: remembered until they expire, and followed until they end.
//
// A job is {id, names, settings, created, status, progress, expires, report, error, isDiscarded}.
// Its `files` and `file`, the input and the result, are in memory only. One that was made without
// the server's jobs, as a live recording is, has `isLocal` and lasts as long as the page.

import { deleteJob, getJob, isOutage } from "./dereverb.js";
import { state, stored, update } from "./state.js";

const PREFIX = "dereverb.job."; // An item for each, so that two tabs do not overwrite each other.
const POLL_MILLISECONDS = 400;
const PATIENCE_MILLISECONDS = 5000;

export const isUnfinished = ({ status }) => status === "queued" || status === "running";

export function recall() {
  const names = stored(() => Object.keys(localStorage)) ?? [];
  const jobs = names.filter((name) => name.startsWith(PREFIX)).map((name) => stored(() => JSON.parse(localStorage[name])));
  return jobs.filter((job) => job?.id && !hasExpired(job)).sort((a, b) => b.created - a.created);
}

export function remember(job) {
  const { files, file, isChecked, ...lasting } = job;
  if (!job.isLocal) stored(() => localStorage.setItem(PREFIX + job.id, JSON.stringify(lasting)));
  update({ jobs: state.jobs.includes(job) ? state.jobs : [job, ...state.jobs] });
}

/** It is forgotten only once the server has deleted it, which may be after a reload. */
export function discard(job) {
  job.isDiscarded = true;
  job.isChecked = false;
  if (job.isLocal || job.status === "gone") forget(job);
  else remember(job);
}

/** Another key may own the jobs that this one did not find. */
export function checkAgain() {
  for (const job of state.jobs) job.isChecked = false;
}

/** For as long as the page is open. `onEnd` is given each job that has finished or been deleted. */
export async function follow(onEnd) {
  for (;;) {
    for (const job of state.jobs.filter(hasExpired)) forget(job);
    const waiting = state.jobs.filter((job) => !job.isLocal && !job.isChecked);
    await Promise.all(waiting.map((job) => check(job, onEnd)));
    if (!waiting.length && state.isOffline) update({ isOffline: false });
    await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
  }
}

async function check(job, onEnd) {
  const how = { key: state.key, signal: AbortSignal.timeout(PATIENCE_MILLISECONDS) };
  const isDeleting = job.isDiscarded;
  try {
    if (isDeleting) await deleteJob(job.id, how);
    else {
      const { status, progress, expires_at: expires, report, error } = await getJob(job.id, how);
      Object.assign(job, { status, progress, expires, report, error });
    }
  } catch (error) {
    if (isOutage(error) || how.signal.aborted) return update({ isOffline: true });
    job.isChecked = true;
    if (error.code !== "not_found") return update({ error });
    job.status = "gone";
  }
  state.isOffline = false;
  if (isDeleting || (job.status === "gone" && !job.hasKey)) forget(job);
  else remember(job);
  job.isChecked = !isUnfinished(job) && !job.isDiscarded;
  if (isDeleting || job.isChecked) onEnd(job);
}

function forget(job) {
  stored(() => localStorage.removeItem(PREFIX + job.id));
  update({ jobs: state.jobs.filter((each) => each !== job) });
}

function hasExpired(job) {
  const isOver = Boolean(job.expires) && Date.parse(job.expires) < Date.now();
  if (isOver) stored(() => localStorage.removeItem(PREFIX + job.id));
  return isOver;
}
