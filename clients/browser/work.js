// What can be done with a recording: enhance it, cancel that, and open or save a result.

import { createJob, enhanceFiles, fetchResult, hasJobs, isOutage } from "./dereverb.js";
import * as jobs from "./jobs.js";
import { preview } from "./preview.js";
import { fileOptions } from "./settings.js";
import { state, update } from "./state.js";

const RETRY_MILLISECONDS = 1000;

/** An earlier job goes on, and stays in the list. The last result stays until there is a new one. */
export async function enhance(files) {
  if (!files.length || state.live) return;
  if (state.upload && !confirm(`Stop sending ${state.upload.names.join(", ")}?`)) return;
  state.upload?.stopper.abort();
  const upload = { names: files.map(({ name }) => name), stage: "upload", progress: 0, stopper: new AbortController() };
  const { signal } = upload.stopper;
  const job = { names: upload.names, settings: state.settings, created: Date.now(), hasKey: Boolean(state.key), files };
  const onProgress = (stage, progress) => (Object.assign(upload, { stage, progress }), update());
  const how = { key: state.key, options: fileOptions(job.settings), onProgress, signal };
  update({ input: files, upload, current: null, error: null, notice: "" });
  try {
    Object.assign(job, await throughOutages(() => send(files, how), upload));
    state.current = job;
    jobs.remember(job);
    if (job.isLocal) open(job);
  } catch (error) {
    if (!signal.aborted) state.error = error;
  }
  if (state.upload === upload) update({ upload: null });
}

async function send(files, how) {
  if (await hasJobs(how)) {
    const { id, status, progress } = await createJob(files, how);
    return { id, status, progress };
  }
  const { audio, ...facts } = await enhanceFiles(files, { ...how, asJob: false });
  return { ...facts, id: `local-${Date.now()}`, status: "done", isLocal: true, file: audio };
}

async function throughOutages(attempt, upload) {
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (!isOutage(error)) throw error;
      Object.assign(upload, { stage: error.code === "server_busy" ? "busy" : "offline", progress: undefined });
      update();
      await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
    }
  }
}

export function cancel() {
  if (state.upload) {
    state.upload.stopper.abort();
    update({ upload: null, notice: "Cancelled." });
  } else if (state.current) jobs.discard(state.current);
}

export function discard(job) {
  const loss = jobs.isUnfinished(job) ? "Stop the work on" : "Delete the result of";
  if (job.status === "done" || jobs.isUnfinished(job)) {
    if (!confirm(`${loss} ${job.names.join(", ")}? This cannot be undone.`)) return;
  }
  if (state.result?.job === job) update({ result: null, transcript: null });
  if (state.current === job && job.isLocal) state.current = null;
  jobs.discard(job);
}

export function onJobEnd(job) {
  if (job !== state.current) return;
  if (job.isDiscarded) update({ current: null, notice: jobs.isUnfinished(job) ? "Cancelled." : "Discarded." });
  else if (job.status === "done") open(job);
  else if (job.status === "failed") update({ error: { code: job.error.code, message: job.error.detail } });
  else update({ current: null, notice: "That job is not on the server. It has expired, or needs another API key." });
}

/** Puts a job of the list on the stage, with its settings. */
export async function choose(job) {
  update({ current: job, settings: job.settings, input: job.files ?? [], error: null, notice: "" });
  if (job.status === "done") await open(job);
}

export async function open(job) {
  if (state.result?.job === job) return;
  update({ fetching: { job } });
  try {
    await fetchOnce(job);
    const previewed = await preview(job);
    if (state.current === job) update({ result: { job, ...previewed }, transcript: null });
  } catch (error) {
    if (isOutage(error)) job.isChecked = false; // It is opened again when the server answers.
    else state.error = error;
  }
  if (state.fetching?.job === job) update({ fetching: null });
}

export async function save(job) {
  try {
    await fetchOnce(job);
    saveFile(job.file, fileName(job));
  } catch (error) {
    update({ error });
  }
}

export function saveFile(blob, name) {
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export const formatOf = (job) => job.report?.format ?? job.format ?? "wav";
export const fileName = (job, suffix = formatOf(job)) => `${job.names[0].replace(/\.[^.]*$/, "")}-enhanced.${suffix}`;

async function fetchOnce(job) {
  const onProgress = (_, progress) => state.fetching?.job === job && update({ fetching: { job, progress } });
  job.file ??= (await fetchResult(job.id, { key: state.key, onProgress })).audio;
}

/** Enhances the result's recording again, with this span left as it was. False if it lacks that. */
export function keepSpan([start, end]) {
  const { settings, files } = state.result.job;
  const bypass = [settings.bypass.trim(), `${start}-${end}`].filter(Boolean).join(",");
  update({ settings: { ...settings, bypass } });
  if (files) enhance(files);
  return Boolean(files);
}
