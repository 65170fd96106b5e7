// Draws who spoke and what was said: the talkers' lanes, the transcript and the live captions.

import { hearAlone, playFrom, talkerAlone } from "../actions/playback.js";
import { canTellApart, nameOf, rename, saveTrack, usualName } from "../actions/talkers.js";
import { isUnfinished } from "../model/recordings.js";
import { $, button, clock, make, placed, redraw, setText, show } from "./dom.js";
import { inOurWords } from "./messages.js";

const COLOURS = 8; // The style sheet has this many colours for talkers.

export function drawTalk({ current: recording, hasRecogniser }) {
  drawCaptions(recording?.captions);
  if (!recording?.opened) return;
  drawTalkers(recording);
  drawTranscript(recording, hasRecogniser);
}

const colourOf = (talker) => `talker-${talker % COLOURS}`;

/** Returns the text that says why a job has no result, or null if it has not failed. */
function failureOf(job) {
  if (job?.problem) return inOurWords({ code: job.problem.code, message: job.problem.detail });
  return job?.status === "gone" ? "Its job is no longer on the server." : null;
}

function drawTalkers(recording) {
  const { tracks, opened, upload } = recording;
  const turns = tracks?.status === "gone" ? undefined : tracks?.report?.turns;
  const talkers = [...new Set(turns?.map(({ speaker }) => speaker))].sort((a, b) => a - b);
  const failure = turns?.length === 0 ? "Nobody was heard to speak." : !turns && failureOf(tracks);
  show("who", canTellApart(recording) && !turns && !isUnfinished(tracks));
  $("who").disabled = Boolean(upload);
  show("talkers-error", failure);
  setText($("talkers-error"), failure ? `There are no talkers to show. ${failure}` : "");
  show("lanes", talkers.length);
  show("talkers", talkers.length);
  const causes = [recording, JSON.stringify(turns)];
  redraw($("lanes"), causes, () => talkers.map((talker) => lane(talker, turns, tracks.report.seconds)));
  redraw($("talker-list"), causes, () => talkers.map((talker) => talkerRow(recording, talker)));
  talkers.forEach((talker, n) => {
    const name = nameOf(recording, talker);
    const [alone, save] = $("talker-list").children[n].querySelectorAll("button");
    setText($("lanes").children[n].lastChild, name);
    Object.assign(alone, { ariaLabel: `Hear alone: ${name}`, ariaPressed: talkerAlone(opened) === talker, disabled: !opened.player });
    save.ariaLabel = `Save track: ${name}`;
  });
}

/** Returns a talker's row of the timeline, with a mark for each of their turns. */
function lane(talker, turns, seconds) {
  const own = turns.filter(({ speaker }) => speaker === talker);
  const marks = own.map(({ start, end }) => placed(make("span"), [start, end], seconds));
  return make("div", { className: `lane ${colourOf(talker)}` }, ...marks, make("b"));
}

function talkerRow(recording, talker) {
  const name = make("input", { value: recording.talkerNames[talker] ?? "", placeholder: usualName(talker), maxLength: 80 });
  Object.assign(name, { ariaLabel: `Name of ${usualName(talker)}`, oninput: () => rename(recording, talker, name.value) });
  const alone = button("Hear alone", () => hearAlone(recording, talker));
  return make("li", { className: colourOf(talker) }, name, alone, button("Save track", () => saveTrack(recording, talker)));
}

function drawTranscript(recording, hasRecogniser) {
  const { transcript, talkerNames, upload } = recording;
  const lines = transcript?.lines;
  const failure = !lines && failureOf(transcript);
  show("transcribe", hasRecogniser && (!transcript || failure));
  $("transcribe").disabled = Boolean(upload);
  setText($("transcribe"), failure ? "Try the transcript again" : "Make a transcript");
  show("transcript-error", failure);
  setText($("transcript-error"), failure ? `There is no transcript. ${failure}` : "");
  show("transcript", lines);
  redraw($("lines"), [lines, talkerNames], () => (lines?.length ? lines.map((line) => lineRow(recording, line)) : [make("li", {}, "(no words)")]));
  show("transcript-actions", lines?.length);
  for (const id of ["save-srt", "save-vtt"]) show(id, lines?.[0]?.start !== undefined);
}

function lineRow(recording, { start, text, talker }) {
  if (start === undefined) return make("li", {}, text);
  const name = talker === undefined ? [] : [make("b", { className: colourOf(talker) }, nameOf(recording, talker)), " "];
  const line = make("button", { type: "button", onclick: () => playFrom(start) }, make("time", {}, clock(start)), make("span", {}, ...name, text));
  return make("li", {}, line);
}

/** Draws the live captions, and scrolls to the newest words unless the user has scrolled back. */
function drawCaptions(captions) {
  if (!show("captions", captions)) return;
  const box = $("caption-text");
  const isAtEnd = box.scrollHeight - box.scrollTop - box.clientHeight < 8;
  redraw($("caption-final"), [captions], () => []);
  $("caption-final").append(...captions.lines.slice($("caption-final").childElementCount).map(({ text }) => make("span", {}, `${text} `)));
  setText($("caption-interim"), captions.interim ?? "");
  if (isAtEnd) box.scrollTop = box.scrollHeight;
  const waiting = captions.isFinishing ? "Waiting for the last words…" : "";
  setText($("caption-note"), captions.failure ? `The captions have stopped. ${captions.failure}` : waiting);
  show("caption-actions", captions.lines.length);
}
