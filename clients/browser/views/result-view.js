// Draws the result that is shown: its spectrograms, its player, its spans and its report.

import { drawPosition } from "../actions/playback.js";
import * as spans from "../actions/spans.js";
import { changeSettings, enhance, fileName } from "../actions/work.js";
import { formatOf, isUnfinished, titleOf } from "../model/recordings.js";
import { giveTheSame } from "../model/settings.js";
import { $, button, clock, make, placed, redraw, setText, show } from "./dom.js";
import { inOurWords } from "./messages.js";
import { drawSpectrogram } from "./spectrogram.js";

const VIDEO = ["mp4", "mov", "mkv", "webm"];
const SPAN_KINDS = {
  bypassed: { label: "Kept", told: "was kept as it is.", verb: "Clean", action: spans.clean },
  removed: { label: "Removed", told: "was removed as music or noise.", verb: "Keep", action: spans.keep },
  marked: { label: "To keep", told: "is marked, and will be kept as it is.", verb: "Unmark", action: spans.unmark },
};

let shown = null;

export function drawResult({ current: recording, live }) {
  const opened = recording?.opened ?? null;
  setText($("title"), live ? "Microphone" : recording ? titleOf(recording) : "Result");
  const warnings = [...new Set(warningsOf(recording, live).map(inOurWords))].filter(Boolean);
  redraw($("warnings"), warnings, () => warnings.map((text) => make("li", {}, text)));
  if (opened !== shown) {
    shown?.player?.pause();
    shown = opened;
    if (opened) load(recording);
  }
  if (!show("result", opened)) return;
  drawStaleness(recording);
  drawSpans(recording);
  for (const side of ["before", "after"]) {
    $(side).checked = opened.player?.side === side;
    $(`${side}-figure`).classList.toggle("heard", $(side).checked);
  }
  setText($("mark"), opened.markedFrom === undefined ? "Start a span here" : "End the span here");
}

/** Returns the warnings of the live session or the shown result, with the page's own added. */
function warningsOf(recording, live) {
  if (live || !recording?.opened) return live?.warnings ?? [];
  const { version, sides } = recording.opened;
  const warnings = [...(version.report?.warnings ?? version.warnings ?? [])];
  if (recording.wasCut) warnings.unshift({ message: "Only the first five minutes from the microphone were kept." });
  if (!sides.length || (recording.files && sides.length < 2)) {
    warnings.push({ message: "This browser cannot preview all of this recording. The download is complete." });
  }
  return warnings;
}

/** Draws the note that the shown result is being replaced, or was made with other settings. */
function drawStaleness({ opened: { version }, wanted, upload, settings }) {
  const isChanged = !giveTheSame(version.settings, settings) || version.isLive;
  const isWaiting = (upload && isChanged) || (wanted !== version && (isUnfinished(wanted) || wanted?.status === "done"));
  show("stale", isWaiting || isChanged);
  setText($("stale-text"), isWaiting ? "This is the earlier result. The new one will take its place." : "This result was not made with the settings that are now on the page.");
  show("refresh", !isWaiting);
  $("download").classList.toggle("primary", !(isWaiting || isChanged));
}

/** Draws the parts that change only when another result is opened. */
function load(recording) {
  const { version, player, sides, sounds = {} } = recording.opened;
  URL.revokeObjectURL($("download").href);
  Object.assign($("download"), { href: URL.createObjectURL(version.file), download: fileName(recording, version) });
  setText($("download"), `Download ${formatOf(version).toUpperCase()}`);
  for (const id of ["position", "clock", "keys", "marking"]) show(id, player);
  $("play").disabled = !player;
  for (const side of ["before", "after"]) {
    $(side).disabled = !sides.includes(side);
    if (show(`${side}-figure`, sounds[side])) drawSpectrogram($(`${side}-picture`), sounds[side], sounds[side].level);
  }
  show("no-before", !recording.files);
  $("offers").replaceChildren(...offers(recording));
  drawReport(version.report);
  if (player) $("position").max = player.duration;
  drawPosition();
}

/** Returns a row for each default that may surprise the user, with a button to change it. */
function offers(recording) {
  const { version, sounds } = recording.opened;
  const { report, settings } = version;
  const offer = (text, label, changes) => make("li", {}, text, button(label, () => (changeSettings(changes), enhance(recording))));
  const wasStereo = report ? report.mics.length === 2 : sounds?.before?.channels === 2 && !version.isLive;
  const isMono = sounds ? sounds.after.channels === 1 : !(settings.channels || VIDEO.includes(formatOf(version)));
  const rows = [];
  if (wasStereo && isMono) rows.push(offer("The two channels were made into one.", "Keep both", { channels: true }));
  if (!settings.method && (report?.method ?? version.method) === "smif") {
    rows.push(offer("Several microphones get a quick method. studio takes out much more.", "Use studio", { method: "studio" }));
  }
  return rows;
}

function drawSpans(recording) {
  const found = spans.spansOf(recording);
  const seconds = recording.opened.version.report?.seconds ?? recording.opened.player?.duration;
  const causes = [recording.opened, JSON.stringify(found)];
  show("timeline", found.length);
  redraw($("timeline"), causes, () => found.map(({ kind, span }) => {
    const { label, verb, action } = SPAN_KINDS[kind];
    const remove = make("b", { title: `${verb} it`, onclick: () => action(recording, span) }, kind === "removed" ? "+" : "×");
    return placed(make("span", { className: kind }, remove, label), span, seconds);
  }));
  redraw($("spans"), causes, () => found.map(({ kind, span }) => {
    const { told, verb, action } = SPAN_KINDS[kind];
    const times = `${clock(span[0])} to ${clock(Math.ceil(span[1]))}`;
    return make("li", { className: kind }, `${times} ${told}`, button(`${verb} it`, () => action(recording, span), `${verb} ${times}`));
  }));
}

function drawReport(report) {
  if (!show("report", report?.input)) return;
  const figure = (value, unit) => (value === null ? "none" : `${value.toFixed(1).replace("-", "−")} ${unit}`);
  setText($("loudness-figures"), `${figure(report.input.loudness, "LUFS")} → ${figure(report.output.loudness, "LUFS")}`);
  setText($("peak-figures"), `${figure(report.input.true_peak, "dBTP")} → ${figure(report.output.true_peak, "dBTP")}`);
  setText($("removed-figure"), report.removed_db === null ? "No speech was found" : figure(Math.max(report.removed_db, 0), "dB"));
}
