// Draws the page from the state.

import { $, make, redraw, setText, show } from "./dom.js";
import { isUnfinished } from "./jobs.js";
import { drawResult } from "./result-view.js";
import { inOurWords, usesStrength } from "./settings.js";
import { choose, discard, formatOf, save } from "./work.js";

const OFFLINE = "The server cannot be reached.";
const UPLOAD_STAGES = {
  upload: "Uploading…",
  enhance: "Enhancing…",
  download: "Fetching the result…",
  offline: `${OFFLINE} Trying again…`,
  busy: "The server is busy. Trying again…",
};
const JOB_STATUSES = { queued: "Waiting its turn", gone: "Not on the server" };

export const fields = () => [...document.querySelectorAll("[data-setting]")];
export const valueOf = (field) => (field.type === "checkbox" ? field.checked : field.value);

export function draw(state) {
  drawForm(state);
  drawStatus(state);
  drawLive(state);
  drawResult(state);
  drawJobs(state);
}

function drawForm({ settings, input, live, result }) {
  for (const field of fields()) {
    if (valueOf(field) !== settings[field.id]) field[field.type === "checkbox" ? "checked" : "value"] = settings[field.id];
  }
  $("strength").disabled = !usesStrength(settings);
  setText($("strength-value"), `${Math.round(100 * settings.strength)}%`);
  setText($("live"), live ? "Stop" : "Use the microphone");
  $("file").disabled = $("sample").disabled = Boolean(live);
  $("again").disabled = Boolean(live) || !(input.length || result);
}

function drawStatus(state) {
  const { text, progress, canCancel } = status(state);
  setText($("status"), text);
  show("progress", progress !== null);
  if (Number.isFinite(progress)) $("progress").value = progress;
  else $("progress").removeAttribute("value");
  show("cancel", canCancel);
  show("error", state.error);
  setText($("error"), state.error ? inOurWords(state.error) : "");
}

/** `progress` is a fraction, undefined while it is unknown, or null when nothing is under way. */
function status({ live, upload, current, fetching, result, isOffline, notice, error }) {
  if (live?.phase === "live") {
    const { method, channels, latency_ms: latency } = live.ready;
    return { text: `Live: ${method}, ${channels} channel(s), ${latency} ms behind.`, progress: null };
  }
  if (live) return { text: live.phase === "opening" ? "Opening the microphone…" : "Stopping…" };
  if (upload) return { text: UPLOAD_STAGES[upload.stage], progress: upload.progress, canCancel: true };
  if (current?.isDiscarded) {
    return { text: isOffline ? `${OFFLINE} The job is not cancelled yet. It will be when the server is back, if this page is open.` : "Cancelling…" };
  }
  if (current && current !== result?.job && isOffline) {
    return { text: `${OFFLINE} The job is safe, and goes on when it is back.`, canCancel: isUnfinished(current) };
  }
  if (current?.status === "queued") return { text: "Waiting for its turn on the server…", canCancel: true };
  if (current?.status === "running") return { text: "Enhancing…", progress: current.progress, canCancel: true };
  if (fetching) return { text: UPLOAD_STAGES.download, progress: fetching.progress };
  if (notice || error) return { text: notice, progress: null };
  if (!result) return { text: "Choose a recording, or try the sample, to hear it before and after.", progress: null };
  return { text: `Enhanced with ${result.job.report?.method ?? result.job.method}.`, progress: null };
}

function drawLive({ live, captions, result }) {
  show("monitor", live?.meters.length);
  redraw($("meters"), [live?.meters], () =>
    (live?.meters ?? []).map((name) => make("label", {}, name, make("meter", { min: -70, max: 0, value: -70 }))),
  );
  if (show("captions", captions && (live || result?.job.names[0] === "microphone.wav"))) {
    setText($("caption-final"), captions.final);
    setText($("caption-interim"), captions.interim);
    $("caption-text").scrollTop = $("caption-text").scrollHeight;
  }
}

export function showLevel(number, level) {
  const meter = $("meters").children[number]?.lastChild;
  if (meter) meter.value = Math.max(20 * Math.log10(level || 1e-9), meter.value - 1);
}

function drawJobs({ jobs, current, live }) {
  show("recent", jobs.length);
  const causes = jobs.flatMap((job) => [job, job.status, job.isDiscarded]);
  redraw($("jobs"), causes, () => jobs.map(jobRow));
  jobs.forEach((job, n) => {
    const row = $("jobs").children[n];
    row.ariaCurrent = job === current ? "true" : null;
    row.querySelector(".open")?.toggleAttribute("disabled", Boolean(live));
    setText(row.querySelector("small"), describe(job));
  });
}

function jobRow(job) {
  const name = job.names.join(", ");
  const button = (text, onclick, className = "") => make("button", { type: "button", ariaLabel: `${text} ${name}`, onclick, className }, text);
  const actions = [];
  if (job.status === "done" && !job.isDiscarded) {
    const play = () => choose(job).then(() => $("play").textContent === "Play" && $("play").click());
    actions.push(button("Listen", play, "open"), button("Save", () => save(job)));
  }
  if (!job.isDiscarded) actions.push(button("Discard", () => discard(job)));
  return make("li", {}, make("span", {}, make("strong", {}, name), make("small")), make("div", { className: "row" }, ...actions));
}

function describe(job) {
  const time = (date) => new Date(date).toLocaleString([], { weekday: "short", hour: "numeric", minute: "2-digit" });
  if (job.isDiscarded) return "Being deleted";
  if (job.status === "running") return `Enhancing, ${Math.round(100 * job.progress)}%`;
  if (job.status === "failed") return `Failed. ${inOurWords({ code: job.error.code, message: job.error.detail })}`;
  if (job.status !== "done") return JOB_STATUSES[job.status];
  const kept = job.isLocal ? "until this page is closed" : `until ${time(job.expires)}`;
  return `${formatOf(job).toUpperCase()}${job.isLive ? ", as heard live" : ""}, made ${time(job.created)}. Kept ${kept}.`;
}
