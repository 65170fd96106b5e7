// Ties the controls to the actions, and starts the page.

import { $ } from "./dom.js";
import * as jobs from "./jobs.js";
import { goLive } from "./live.js";
import { askForTheOriginal, hear, seek, togglePlay } from "./result-view.js";
import { liveOptions } from "./settings.js";
import { onChange, state, stored, update } from "./state.js";
import { asSubtitles, findRecogniser, transcribe } from "./transcript.js";
import { draw, fields, showLevel, valueOf } from "./view.js";
import { cancel, enhance, fileName, onJobEnd, saveFile } from "./work.js";

const KEY = "dereverb.key"; // It is kept only as long as the tab.
const TYPING = "select, input:not([type]), [type=password]";

const readForm = () => Object.fromEntries(fields().map((field) => [field.id, valueOf(field)]));
const inOrder = (files) => [...files].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));

function enhanceAgain(event) {
  event.preventDefault();
  if (state.input.length) enhance(state.input);
  else if (state.result) askForTheOriginal();
}

function saveTranscript(format) {
  const heard = state.transcript.after;
  const text = format === "txt" ? `${heard.text}\n` : asSubtitles(heard, format);
  saveFile(new Blob([text], { type: "text/plain" }), fileName(state.result.job, format));
}

function copyTranscript() {
  getSelection().selectAllChildren($("after-words")); // Plain HTTP has no clipboard, but has this.
  navigator.clipboard?.writeText(state.transcript.after.text).then(() => update({ notice: "Copied." }), () => {});
}

$("file").onchange = () => {
  enhance(inOrder($("file").files));
  $("file").value = ""; // So that the same file can be chosen again.
};
$("sample").onclick = () =>
  fetch(new URL("sample.wav", import.meta.url))
    .then((response) => response.blob())
    .then(
      (blob) => enhance([new File([blob], "sample.wav")]),
      () => update({ error: new Error("Could not reach the server. Check that it is up.") }),
    );
$("live").onclick = ({ detail: clicks }) => {
  if (clicks > 1) return;
  if (state.live) state.live.stop();
  else goLive({ showLevel, isListening: () => $("listen").checked });
};
$("settings").oninput = ({ target }) => {
  if (!target.matches("[data-setting]")) return;
  update({ settings: readForm() });
  state.live?.retune?.(liveOptions(state.settings));
};
$("key").oninput = () => {
  state.key = $("key").value.trim();
  stored(() => sessionStorage.setItem(KEY, state.key));
};
$("key").onchange = () => {
  jobs.checkAgain();
  findRecogniser();
  if (state.error?.code === "unauthorized") update({ error: null });
};
$("settings").onsubmit = $("refresh").onclick = enhanceAgain;
$("cancel").onclick = cancel;
$("play").onclick = togglePlay;
$("before").onchange = () => hear("before");
$("after").onchange = () => hear("after");
$("position").oninput = () => seek($("position").value / $("position").max);
$("pictures").onclick = ({ clientX }) => {
  const { left, width } = $("pictures").getBoundingClientRect();
  seek((clientX - left) / width);
};
$("transcribe").onclick = transcribe;
$("copy").onclick = copyTranscript;
for (const format of ["txt", "srt", "vtt"]) $(`save-${format}`).onclick = () => saveTranscript(format);

document.onkeydown = (event) => {
  if ($("result").hidden || event.target.matches(TYPING) || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key.toLowerCase() === "b") hear($("after").checked ? "before" : "after");
  if (event.key === " " && !event.target.matches("button, summary, [type=checkbox], [type=file]")) {
    event.preventDefault();
    $("play").click();
  }
};
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop") enhance(inOrder(event.dataTransfer.files));
  });
}
// The server has neither an upload that is on its way, nor a live recording that is not yet a job.
window.onbeforeunload = (event) => {
  if (state.upload || state.live || state.result?.job.isLocal) event.preventDefault();
};

/** The focus moves on only from the control that started the work. */
function moveFocusOn() {
  let { result, error } = state;
  onChange(() => {
    const isIdle = document.activeElement.matches("body, #file, #sample, #live, #again, #refresh, #cancel");
    if (state.error !== error && state.error?.code === "unauthorized") {
      $("more").open = true;
      if (isIdle) $("key").focus();
    }
    if (state.result && state.result !== result) {
      if (isIdle) $("play").focus();
      if (!state.hasRecogniser) findRecogniser();
    }
    ({ result, error } = state);
  });
}

const recalled = jobs.recall();
const current = recalled.find((job) => job.status !== "failed") ?? null;
$("key").value = stored(() => sessionStorage.getItem(KEY)) ?? "";
onChange(draw);
moveFocusOn();
update({ key: $("key").value, settings: { ...readForm(), ...current?.settings }, jobs: recalled, current });
jobs.follow(onJobEnd);
findRecogniser();
