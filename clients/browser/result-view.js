// Draws the result: its player, its timeline, its report and its transcript.

import { $, clock, make, redraw, setText, show } from "./dom.js";
import { giveTheSame, inOurWords } from "./settings.js";
import { drawSpectrogram } from "./spectrogram.js";
import { state, update } from "./state.js";
import { fileName, formatOf, keepSpan } from "./work.js";

let shown = null;

export function drawResult({ result, live, upload, current, settings, transcript, hasRecogniser }) {
  const names = live ? ["Microphone"] : (result?.job ?? upload ?? current)?.names ?? ["Result"];
  setText($("title"), names.join(", "));
  const warnings = live?.warnings ?? (result ? warningsOf(result) : []);
  redraw($("warnings"), [live, result, warnings.length], () => warnings.map((each) => make("li", {}, inOurWords(each))));
  if (result !== shown) {
    shown?.player?.pause();
    shown = result;
    if (result) load(result);
  }
  if (!show("result", result && !live)) return;

  const { job } = result;
  const isWaiting = Boolean(upload) || (current && current !== job && current.status !== "failed");
  const isStale = isWaiting || !giveTheSame(job.settings, settings) || job.isLive;
  show("stale", isStale);
  setText($("stale-text"), isWaiting ? "This is the earlier result. The new one will take its place." : "This result was not made with the settings that are now on the page.");
  show("refresh", !isWaiting);
  $("download").classList.toggle("primary", !isStale);
  drawTranscript(transcript, hasRecogniser);
}

function warningsOf({ job, sides }) {
  const warnings = [...(job.report?.warnings ?? job.warnings ?? [])];
  if (!sides.length || (job.files && sides.length < 2)) {
    warnings.push({ message: "This browser cannot preview all of this recording. The download is complete." });
  }
  return warnings;
}

function load({ job, player, sides, sounds = {} }) {
  URL.revokeObjectURL($("download").href);
  Object.assign($("download"), { href: URL.createObjectURL(job.file), download: fileName(job) });
  setText($("download"), `Download ${formatOf(job).toUpperCase()}`);
  for (const id of ["position", "clock", "keys"]) show(id, player);
  $("play").disabled = !player;
  for (const side of ["before", "after"]) {
    $(side).disabled = !sides.includes(side);
    if (show(`${side}-figure`, sounds[side])) drawSpectrogram($(`${side}-picture`), sounds[side], sounds[side].level);
  }
  show("no-before", !job.files);
  drawReport(job.report);
  if (!player) return;
  $("position").max = player.duration;
  hear("after");
  follow();
}

function drawReport(report) {
  const spans = ["bypassed", "removed"].flatMap((kind) => (report?.[kind] ?? []).map((span) => ({ kind, span })));
  show("timeline", spans.length);
  $("timeline").replaceChildren(...spans.map((each) => spanMark(each, report.seconds)));
  $("spans").replaceChildren(...spans.map(spanRow));
  if (!show("report", report?.input)) return;
  const figure = (value, unit) => (value === null ? "none" : `${value.toFixed(1).replace("-", "−")} ${unit}`);
  setText($("loudness-figures"), `${figure(report.input.loudness, "LUFS")} → ${figure(report.output.loudness, "LUFS")}`);
  setText($("peak-figures"), `${figure(report.input.true_peak, "dBTP")} → ${figure(report.output.true_peak, "dBTP")}`);
  setText($("removed-figure"), report.removed_db === null ? "No speech was found" : figure(Math.max(report.removed_db, 0), "dB"));
}

function spanMark({ kind, span: [start, end] }, seconds) {
  const mark = make("span", { className: kind }, kind === "removed" ? "Removed" : "Kept");
  Object.assign(mark.style, { left: `${(100 * start) / seconds}%`, width: `${(100 * (end - start)) / seconds}%` });
  return mark;
}

function spanRow({ kind, span }) {
  const times = `${clock(span[0])} to ${clock(Math.ceil(span[1]))}`;
  if (kind === "bypassed") return make("li", { className: kind }, `${times} was kept as it is.`);
  const onclick = () => keepSpan(span) || askForTheOriginal();
  const keep = make("button", { type: "button", ariaLabel: `Keep ${times}`, onclick }, "Keep it");
  return make("li", { className: kind }, `${times} was removed as music or noise.`, keep);
}

export function askForTheOriginal() {
  update({ notice: `Choose ${state.result.job.names.join(", ")} again. The server keeps only the result.` });
  $("file").click();
}

function drawTranscript(transcript, hasRecogniser) {
  const { isBusy, after, before, error } = transcript ?? {};
  show("transcribe", hasRecogniser && (!transcript || error));
  setText($("transcribe"), error ? "Try the transcript again" : "Make a transcript");
  show("transcript-error", error);
  setText($("transcript-error"), error ? `There is no transcript. ${error.message}` : "");
  show("transcripts", isBusy || after);
  setText($("after-words"), after ? after.text || "(no words)" : "Listening…");
  show("before-transcript", before);
  setText($("before-words"), before?.text || "(no words)");
  show("transcript-actions", after?.text);
  for (const id of ["save-srt", "save-vtt"]) show(id, after?.segments?.length);
}

export function hear(side) {
  if ($(side).disabled) return;
  $(side).checked = true;
  shown.player.hear(side);
  for (const each of ["before", "after"]) $(`${each}-figure`).classList.toggle("heard", each === side);
}

export function togglePlay() {
  if (shown.player.playing) shown.player.pause();
  else shown.player.play();
  follow();
}

export function seek(share) {
  shown.player?.seek(share * shown.player.duration);
  if (!shown.player?.playing) follow();
}

/** The player's position changes too often for the state. */
function follow() {
  const player = shown?.player;
  if (!player) return;
  const { position, duration } = player;
  if (position >= duration) player.pause();
  setText($("clock"), `${clock(position)} / ${clock(duration)}`);
  $("position").value = position;
  $("playhead").style.left = `${(100 * position) / duration}%`;
  setText($("play"), player.playing ? "Pause" : "Play");
  if (player.playing) requestAnimationFrame(follow);
}
