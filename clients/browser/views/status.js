// Works out what the status bar says, and what its Cancel button would stop.

import { KEPT_SECONDS } from "../actions/live.js";
import { cancelTracks } from "../actions/talkers.js";
import { cancelTranscript } from "../actions/transcript.js";
import { cancelUpload, discard } from "../actions/work.js";
import { isUnfinished, titleOf } from "../model/recordings.js";
import { clock } from "./dom.js";

const OFFLINE = "The server cannot be reached.";
const UPLOAD_STAGES = {
  upload: "Uploading…",
  enhance: "Enhancing…",
  transcribe: "Making the transcript…",
  download: "Fetching the result…",
  offline: `${OFFLINE} Trying again…`,
  busy: "The server is busy. Trying again…",
};

/** Returns `{text, isBusy, progress, cancel}`. `progress` is a fraction, if it is known. */
export function statusOf({ live, current, recordings, deletions, isOffline, notice, error }) {
  if (live) return liveStatus(live);
  const own = current && workOn(current, isOffline);
  if (own) return own;
  if (deletions.length && notice) {
    const text = isOffline ? `${OFFLINE} The job is not cancelled yet. It will be when the server is back, if this page is open.` : "Cancelling…";
    return { text, isBusy: true };
  }
  if (notice) return { text: notice };
  for (const recording of recordings) {
    const work = workOn(recording, isOffline);
    if (work) return { ...work, text: `${titleOf(recording)}: ${work.text}` };
  }
  if (error || current?.error) return { text: "" };
  const version = current?.opened?.version;
  if (version) return { text: `Enhanced with ${version.report?.method ?? version.method}.` };
  if (current && isOffline) return { text: `${OFFLINE} The result is safe, and opens when it is back.`, isBusy: true };
  return { text: "Choose a recording, or try a sample, to hear it before and after." };
}

function liveStatus({ phase, ready, seconds }) {
  if (phase !== "live") return { text: phase === "opening" ? "Opening the microphone…" : "Stopping…", isBusy: true };
  if (seconds >= KEPT_SECONDS) return { text: "Live, but no longer recording: only the first five minutes are kept." };
  return { text: `Live with ${ready.method}. Recorded ${clock(seconds)} of ${clock(KEPT_SECONDS)}.` };
}

/** Returns the status of the work under way on a recording, or a falsy value if there is none. */
function workOn(recording, isOffline) {
  const { upload, fetching, versions, tracks, transcript } = recording;
  if (upload) return { text: UPLOAD_STAGES[upload.stage], isBusy: true, progress: upload.progress, cancel: () => cancelUpload(recording) };
  const version = versions.find(isUnfinished);
  const [job, doing, cancel] = [
    [version, "Enhancing…", () => discard(recording, version)],
    [transcript, "Making the transcript…", () => cancelTranscript(recording)],
    [tracks, "Finding who spoke…", () => cancelTracks(recording)],
  ].find(([each]) => isUnfinished(each)) ?? [];
  if (!job) return fetching && { text: UPLOAD_STAGES.download, isBusy: true, progress: fetching.progress };
  if (isOffline) return { text: `${OFFLINE} The job is safe, and goes on when it is back.`, isBusy: true, cancel };
  if (job.status === "queued") return { text: "Waiting for its turn on the server…", isBusy: true, cancel };
  return { text: doing, isBusy: true, progress: job.progress, cancel };
}
