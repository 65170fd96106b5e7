// Ties the controls to uploads and to the live microphone.

import { enhanceFiles, followJob } from "./dereverb.js";
import { runLive } from "./live.js";
import { decode } from "./sound.js";
import { offerTranscripts } from "./transcripts.js";
import * as view from "./view.js";

const { $ } = view;
const LARGEST_PREVIEW_BYTES = 100e6; // A browser decodes a whole file into memory.
const STAGES = { upload: "Uploading…", enhance: "Enhancing…", download: "Fetching the result…" };

let chosen = [];
let upload = null;
let live = null;

function settings() {
  const mics = $("mics").value.trim().replace(/[\s,]+/g, ",");
  const options = { method: $("method").value, mics, denoise: $("denoise").checked };
  if (!$("strength").disabled) options.strength = $("strength").value;
  if ($("nearest").checked) options.voices = "nearest";
  return { key: $("key").value.trim(), options };
}

function enhance(files) {
  if (!files.length || live) return;
  chosen = files;
  $("again").disabled = false;
  const { key, options } = settings();
  const forFiles = {
    format: $("format").value,
    loudness: $("loud").checked ? -16 : "",
    keep_channels: $("keep-channels").checked || "",
    bypass: $("bypass").value.trim(),
  };
  const task = { names: files.map((file) => file.name), key, options: { ...options, ...forFiles } };
  const onJob = (id) => savedJob.set({ ...task, id });
  show(task, files, (how) => enhanceFiles(files, { ...how, options: task.options, onJob }));
}

/** After a reload there are no `files`, and so nothing to compare the result with. */
async function show({ names, key, options }, files, start) {
  upload?.abort();
  savedJob.clear();
  const { signal } = (upload = new AbortController());
  view.begin(names.join(", "));
  view.status(STAGES[files.length ? "upload" : "enhance"], 0);
  $("cancel").hidden = false;
  try {
    const onProgress = (stage, fraction) => view.status(STAGES[stage], fraction ?? NaN);
    const { audio, method, layout, warnings } = await start({ key, onProgress, signal });
    if (!signal.aborted) savedJob.clear();
    // Parties are heard together, before as after.
    const reference = layout === "array" && !options.keep_channels ? parseInt(options.mics) || 0 : null;
    const sounds = await previews(files, audio, reference);
    if (signal.aborted) return;
    for (const { message } of warnings) view.warn(message);
    if (!sounds.after || (files.length && !sounds.before)) {
      view.warn("This browser cannot preview all of this recording. The download is complete.");
    }
    const channels = files.length > 1 ? files.length : sounds.before?.channels;
    $("channels").textContent = channels > 1 ? `0 to ${channels - 1}; the first is the reference` : "";
    view.status(`Enhanced with ${method}.`);
    view.compare(sounds, audio, `${names[0].replace(/\.[^.]*$/, "")}-enhanced.${options.format}`);
    if (files.length) offerTranscripts(files, { key, options }, signal);
    $("play").focus();
  } catch (error) {
    if (signal.aborted || !error) return; // The page is being left.
    if (error.code !== "unreachable") savedJob.clear();
    view.fail(error);
  }
  $("cancel").hidden = true;
}

function cancel() {
  upload?.abort();
  savedJob.clear();
  $("cancel").hidden = true;
}

// It lasts as long as the tab, and so through a reload. A browser may refuse to store anything.
const savedJob = {
  get: () => savedJob.use((storage) => JSON.parse(storage.getItem("job"))),
  set: (job) => savedJob.use((storage) => storage.setItem("job", JSON.stringify(job))),
  clear: () => savedJob.use((storage) => storage.removeItem("job")),
  use(action) {
    try {
      return action(sessionStorage);
    } catch {
      return null;
    }
  },
};

async function previews(files, enhanced, reference) {
  const preview = (blob, channel) => (blob?.size < LARGEST_PREVIEW_BYTES ? decode(blob, channel) : null);
  const before = files.length > 1 ? preview(files[reference ?? 0], 0) : preview(files[0], reference);
  return { before: await before, after: await preview(enhanced, null) };
}

async function toggleLive() {
  if (live) return live.abort();
  cancel();
  showLive(new AbortController());
  view.begin("Microphone");
  view.status("Opening the microphone…", NaN);
  try {
    const request = settings();
    if (request.options.method === "studio") request.options.method = "smif-net"; // Its live form.
    const recording = await runLive(request, live.signal);
    view.status("Stopped. The first five minutes are kept.");
    if (recording) view.compare(...recording);
  } catch (error) {
    view.fail(error);
  }
  showLive(null);
}

function showLive(controller) {
  live = controller;
  $("live").textContent = live ? "Stop" : "Use the microphone";
  $("file").disabled = $("sample").disabled = Boolean(live);
  $("again").disabled = Boolean(live) || !chosen.length;
}

const inOrder = (files) =>
  [...files].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));

$("file").onchange = () => {
  enhance(inOrder($("file").files));
  $("file").value = ""; // So that the same file can be chosen again.
};
$("sample").onclick = () =>
  fetch(new URL("sample.wav", import.meta.url))
    .then((response) => response.blob())
    .then((blob) => enhance([new File([blob], "sample.wav")]), view.fail);
$("strength").oninput = () => ($("strength-value").textContent = `${Math.round(100 * $("strength").value)}%`);
$("method").onchange = () => ($("strength").disabled = !["studio", "smif-net", "smif-beam"].includes($("method").value));
$("cancel").onclick = () => {
  cancel();
  view.status("Cancelled.");
};
$("live").onclick = toggleLive;
$("settings").onsubmit = (event) => {
  event.preventDefault();
  enhance(chosen);
};
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop") enhance(inOrder(event.dataTransfer.files));
  });
}

const job = savedJob.get();
if (job) {
  $("key").value = job.key;
  show(job, [], (how) => (savedJob.set(job), followJob(job.id, how)));
}
