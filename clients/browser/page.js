// Ties the controls to uploads and to the live microphone.

import { enhanceFiles } from "./dereverb.js";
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
  return { key: $("key").value.trim(), options };
}

async function enhance(files) {
  if (!files.length || live) return;
  upload?.abort();
  const { signal } = (upload = new AbortController());
  chosen = files;
  $("again").disabled = false;
  view.begin(files.map((file) => file.name).join(", "));
  view.status(STAGES.upload, 0);
  try {
    const request = settings();
    const onProgress = (stage, fraction) => view.status(STAGES[stage], fraction ?? NaN);
    const format = $("format").value;
    const options = { ...request.options, format, loudness: $("loud").checked ? -16 : "" };
    const { audio, method, layout, warnings } = await enhanceFiles(files, { ...request, options, onProgress, signal });
    // Parties are heard together, before as after.
    const reference = layout === "array" ? parseInt(request.options.mics) || 0 : null;
    const sounds = await previews(files, audio, reference);
    if (signal.aborted) return;
    for (const { message } of warnings) view.warn(message);
    if (!sounds.before || !sounds.after) {
      view.warn("This browser cannot preview all of this recording. The download is complete.");
    }
    const channels = files.length > 1 ? files.length : sounds.before?.channels;
    $("channels").textContent = channels > 1 ? `0 to ${channels - 1}; the first is the reference` : "";
    view.status(`Enhanced with ${method}.`);
    view.compare(sounds, audio, `${files[0].name.replace(/\.[^.]*$/, "")}-enhanced.${format}`);
    offerTranscripts(files, request, signal);
    $("play").focus();
  } catch (error) {
    if (!signal.aborted) view.fail(error);
  }
}

async function previews(files, enhanced, reference) {
  const preview = (blob, channel) => (blob?.size < LARGEST_PREVIEW_BYTES ? decode(blob, channel) : null);
  const before = files.length > 1 ? preview(files[reference ?? 0], 0) : preview(files[0], reference);
  return { before: await before, after: await preview(enhanced, 0) };
}

async function toggleLive() {
  if (live) return live.abort();
  upload?.abort();
  showLive(new AbortController());
  view.begin("Microphone");
  view.status("Opening the microphone…", NaN);
  try {
    const recording = await runLive(settings(), live.signal);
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
$("method").onchange = () => ($("strength").disabled = !["smif-net", "smif-beam"].includes($("method").value));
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
