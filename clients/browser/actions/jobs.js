// Sends jobs to the server, follows them until they end, and deletes them.

import { deleteJob, getJob, isOutage } from "../dereverb.js";
import { isUnfinished, jobsOf, remember, removeVersion } from "../model/recordings.js";
import { state, stored, update } from "../model/state.js";

const DELETIONS = "dereverb.deletion."; // The prefix of pending deletions in localStorage.
const POLL_MILLISECONDS = 400;
const RETRY_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 5000; // The timeout of a poll or a deletion.

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Says whether the server has answered that it does not have a job. */
export const isGone = (error) => error?.code === "not_found" || error?.code === "job_elsewhere";

/**
 * Runs `send(how)` as a recording's one upload, and tries again through an outage.
 *
 * Resolves with the result of `send`, or with null if the upload failed or was cancelled.
 */
export async function upload(recording, files, send) {
  const stopper = new AbortController();
  const sending = { stage: "upload", progress: 0, stopper };
  const onProgress = (stage, progress) => (Object.assign(sending, { stage, progress }), update());
  recording.upload = sending;
  update();
  try {
    for (;;) {
      await Promise.all(files.map(requireReadable));
      try {
        return await send({ key: state.key, onProgress, signal: stopper.signal });
      } catch (error) {
        if (!isOutage(error)) throw error;
        onProgress(error.code === "server_busy" ? "busy" : "offline");
        await sleep(RETRY_MILLISECONDS);
      }
    }
  } catch (error) {
    if (!stopper.signal.aborted) recording.error = error;
    return null;
  } finally {
    if (recording.upload === sending) recording.upload = null;
    update();
  }
}

/**
 * Rejects with a clear message if a file cannot be read.
 *
 * The check comes before an upload, in which a browser would report this as a network failure.
 */
function requireReadable(file) {
  return (file.size ? file.slice(0, 1) : file).arrayBuffer().catch(() => {
    throw new Error(`${file.name} cannot be read. It is a folder, or it has been moved or changed. Choose the recording's own file.`);
  });
}

/** Queues a job for deletion when the server is next within reach, even after a reload. */
export function remove(job) {
  if (!job?.id || job.isLocal) return;
  stored(() => localStorage.setItem(DELETIONS + job.id, ""));
  update({ deletions: [...state.deletions, job.id] });
}

/** Has every job polled again, since a new API key may own jobs that the old one did not find. */
export function checkAgain() {
  for (const job of state.recordings.flatMap(jobsOf)) job.isChecked = false;
}

/**
 * Polls jobs, sends queued deletions and drops expired versions, while the page is open.
 *
 * `onEnd(recording, job)` is called for each job that ends.
 */
export async function follow(onEnd) {
  const names = stored(() => Object.keys(localStorage)) ?? [];
  state.deletions = names.filter((name) => name.startsWith(DELETIONS)).map((name) => name.slice(DELETIONS.length));
  for (;;) {
    const requests = state.deletions.map(deleteNow);
    for (const recording of state.recordings) {
      for (const version of recording.versions.filter(hasExpired)) removeVersion(recording, version);
      const waiting = jobsOf(recording).filter((job) => job.id && !job.isLocal && !job.isChecked);
      requests.push(...waiting.map((job) => check(recording, job, onEnd)));
    }
    const isOffline = (await Promise.all(requests)).includes(false);
    if (isOffline !== state.isOffline) update({ isOffline });
    await sleep(POLL_MILLISECONDS);
  }
}

const hasExpired = ({ expires }) => Date.parse(expires) < Date.now();
/** Returns the key and the timeout signal for one request. */
const patiently = () => ({ key: state.key, signal: AbortSignal.timeout(PATIENCE_MILLISECONDS) });
const isUnanswered = (error) => error.name === "TimeoutError" || (isOutage(error) && !isGone(error));

/** Updates a job from the server. Resolves with false if the server did not answer. */
async function check(recording, job, onEnd) {
  try {
    const { status, progress, expires_at: expires, report, error } = await getJob(job.id, patiently());
    Object.assign(job, { status, progress, expires, report, problem: error });
  } catch (error) {
    if (isUnanswered(error)) return false;
    job.isChecked = true;
    if (!isGone(error)) return update({ error });
    job.status = "gone";
  }
  job.isChecked = !isUnfinished(job);
  // The job may have been discarded while the request was under way.
  if (!jobsOf(recording).includes(job)) return true;
  remember(recording);
  if (job.isChecked) onEnd(recording, job);
  return true;
}

/** Asks the server to delete a job. Resolves with whether the server answered. */
async function deleteNow(id) {
  const error = await deleteJob(id, patiently()).catch((error) => error);
  if (error && isUnanswered(error)) return false;
  if (!error || isGone(error)) stored(() => localStorage.removeItem(DELETIONS + id));
  update({ deletions: state.deletions.filter((each) => each !== id) });
  return true;
}
