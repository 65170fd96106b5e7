// Ties the controls to the actions, and starts the page.

import * as jobs from "./actions/jobs.js";
import { LiveSession } from "./actions/live.js";
import { hear, seek, togglePlay } from "./actions/playback.js";
import { mark } from "./actions/spans.js";
import { tellApart } from "./actions/talkers.js";
import { asText, findRecogniser, onTranscriptEnd, saveLines, transcribe } from "./actions/transcript.js";
import { changeSettings, choose, enhance, onVersionEnd } from "./actions/work.js";
import { hasJobs } from "./dereverb.js";
import { recall } from "./model/recordings.js";
import { DEFAULTS } from "./model/settings.js";
import { onChange, state, stored, update } from "./model/state.js";
import { $, placed, show } from "./views/dom.js";
import { statusOf } from "./views/status.js";
import { draw, errorShown, showLevel, valueOf } from "./views/view.js";

const KEY = "dereverb.key"; // The API key is stored under this name until the tab closes.
const TYPING = "select, input:not([type]), [type=password]";
const SHORTEST_DRAG_PIXELS = 12;

const inOrder = (files) => [...files].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));

/** Runs `action` for a click, but not for the second of a double click. */
function onClick(id, action) {
  $(id).onclick = ({ detail: clicks }) => clicks > 1 || action();
}

/** Fetches one of the page's samples, and opens it as if the user had chosen it. */
async function trySample(name) {
  const blob = await fetch(new URL(name, import.meta.url)).then((reply) => reply.blob(), () => null);
  if (blob) return choose([new File([blob], name)]);
  return update({ error: new Error("Could not reach the server. Check that it is up.") });
}

/** Opens the sample meeting, and finds its talkers, with a transcript if the server can. */
async function tryMeeting() {
  const recording = await trySample("meeting.flac");
  if (!recording?.versions.length || !(await hasJobs({ key: state.key }).catch(() => false))) return;
  if (state.hasRecogniser) transcribe(recording, true);
  else tellApart(recording);
}

function copyTranscript() {
  // A page on plain HTTP cannot use the clipboard, so the text is also selected for the user.
  getSelection().selectAllChildren($("lines"));
  const text = asText(state.current, state.current.transcript.lines);
  navigator.clipboard?.writeText(text).then(() => update({ notice: "Copied." }), () => {});
}

/** Starts a span at the playhead, or ends and marks the span that was started. */
function markAtThePlayhead() {
  const { opened } = state.current;
  const { position } = opened.player;
  const start = opened.markedFrom;
  opened.markedFrom = start === undefined ? position : undefined;
  if (Math.abs(position - start) >= 0.1) mark(state.current, [start, position].sort((a, b) => a - b));
  else update();
}

/** Handles a press on the spectrograms: a click seeks, and a drag marks a span to keep. */
function pointAtThePictures(down) {
  const duration = state.current.opened.player?.duration;
  if (!duration || down.button || down.target.matches("#timeline b")) return;
  const { left, width } = $("pictures").getBoundingClientRect();
  const timeOf = ({ clientX }) => duration * Math.min(Math.max((clientX - left) / width, 0), 1);
  const isDrag = ({ clientX }) => Math.abs(clientX - down.clientX) >= SHORTEST_DRAG_PIXELS;
  const spanTo = (event) => [down, event].map(timeOf).sort((a, b) => a - b);
  $("pictures").setPointerCapture(down.pointerId);
  $("pictures").onpointermove = (event) => show("selection", isDrag(event)) && placed($("selection"), spanTo(event), duration);
  $("pictures").onpointerup = (event) => (isDrag(event) ? mark(state.current, spanTo(event)) : seek(timeOf(event)));
  $("pictures").onlostpointercapture = () => {
    show("selection", false);
    $("pictures").onpointermove = $("pictures").onpointerup = null;
  };
}

$("file").onchange = () => {
  choose(inOrder($("file").files));
  $("file").value = ""; // Clearing the field lets the same file be chosen again.
};
onClick("sample", () => trySample("sample.wav"));
onClick("meeting", tryMeeting);
onClick("live", () => new LiveSession({ showLevel, isListening: () => $("listen").checked }));
onClick("stop", () => state.live.end());
onClick("cancel", () => statusOf(state).cancel?.());
onClick("refresh", () => enhance(state.current));
onClick("who", () => tellApart(state.current));
onClick("transcribe", () => transcribe(state.current));
$("settings").onsubmit = (event) => {
  event.preventDefault();
  if (state.current && !state.live) enhance(state.current);
};
$("settings").oninput = ({ target }) => {
  if (!target.matches("[data-setting]")) return;
  changeSettings({ [target.id]: valueOf(target) });
  state.live?.retune(state.current.settings);
};
$("key").oninput = () => {
  state.key = $("key").value.trim();
  stored(() => sessionStorage.setItem(KEY, state.key));
};
$("key").onchange = () => {
  jobs.checkAgain();
  findRecogniser();
  for (const owner of [state, state.current]) if (owner?.error?.code === "unauthorized") owner.error = null;
  update();
};
$("play").onclick = togglePlay;
$("before").onchange = () => hear("before");
$("after").onchange = () => hear("after");
$("position").oninput = () => seek(Number($("position").value));
$("pictures").onpointerdown = pointAtThePictures;
$("mark").onclick = markAtThePlayhead;
$("copy").onclick = copyTranscript;
for (const format of ["txt", "srt", "vtt"]) {
  $(`save-${format}`).onclick = () => saveLines(state.current, state.current.transcript.lines, "transcript", format);
  $(`captions-${format}`).onclick = () => saveLines(state.current, state.current.captions.lines, "captions", format);
}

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
    if (type === "drop") choose(inOrder(event.dataTransfer.files));
  });
}
// Leaving the page needs confirming if it would lose work that the server does not hold: a live
// session, an unfinished upload, or a recording with no job.
window.onbeforeunload = (event) => {
  const isOnlyHere = ({ upload, versions }) => upload || (versions.length && versions.every(({ isLocal }) => isLocal));
  if (state.live || [state.current, ...state.recordings].some((each) => each && isOnlyHere(each))) event.preventDefault();
};

/** Moves the focus to what is new, but only from the control that started the work. */
function moveFocusOn() {
  let last = {};
  onChange(() => {
    const now = { error: errorShown(state), opened: state.current?.opened, live: state.live };
    const isNew = (name) => now[name] && now[name] !== last[name];
    const isIdle = document.activeElement.matches("body, #file, #sample, #meeting, #live, #stop, #again, #refresh, #cancel");
    if (isNew("error") && now.error.code === "unauthorized") {
      $("more").open = true;
      if (isIdle) $("key").focus();
    }
    if (isNew("live")) {
      scrollTo(0, 0);
      $("stop").focus();
    }
    if (isNew("opened") && isIdle) $("play").focus();
    if (isNew("opened") && !state.hasRecogniser) findRecogniser();
    last = now;
  });
}

function onJobEnd(recording, job) {
  if (job === recording.transcript) onTranscriptEnd(recording, job);
  else if (job !== recording.tracks) onVersionEnd(recording, job);
}

const recordings = recall(DEFAULTS);
const isUsable = ({ status }) => status !== "failed" && status !== "gone";
const current = recordings.find(({ versions }) => versions.some(isUsable)) ?? null;
if (current) current.wanted = current.versions.find(isUsable);
$("key").value = stored(() => sessionStorage.getItem(KEY)) ?? "";
onChange(draw);
moveFocusOn();
update({ key: $("key").value, draft: DEFAULTS, recordings, current });
jobs.follow(onJobEnd);
findRecogniser();
