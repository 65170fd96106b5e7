// Draws the page from the state.

import { playFrom } from "../actions/playback.js";
import { discard, listen, save } from "../actions/work.js";
import { formatOf, titleOf } from "../model/recordings.js";
import { CHANGEABLE_LIVE, differences, settingsShown, usesStrength } from "../model/settings.js";
import { $, button, make, redraw, setText, show } from "./dom.js";
import { inOurWords } from "./messages.js";
import { drawResult } from "./result-view.js";
import { statusOf } from "./status.js";
import { drawTalk } from "./talk-view.js";

const JOB_STATUSES = { queued: "Waiting its turn.", gone: "No longer on the server." };

export const valueOf = (field) => (field.type === "checkbox" ? field.checked : field.value);
export const errorShown = ({ error, current }) => current?.error ?? error;

export function draw(state) {
  drawForm(state);
  drawStatus(state);
  drawMeters(state.live);
  drawResult(state);
  drawTalk(state);
  drawList(state);
}

function drawForm(state) {
  const { current, live } = state;
  const settings = settingsShown(state);
  for (const field of document.querySelectorAll("[data-setting]")) {
    if (valueOf(field) !== settings[field.id]) field[field.type === "checkbox" ? "checked" : "value"] = settings[field.id];
    field.disabled = Boolean(live) && !CHANGEABLE_LIVE.includes(field.id);
  }
  $("strength").disabled = !usesStrength(settings);
  setText($("strength-value"), `${Math.round(100 * settings.strength)}%`);
  for (const id of ["file", "sample", "meeting", "live"]) $(id).disabled = Boolean(live);
  $("again").disabled = Boolean(live) || !current;
  document.body.classList.toggle("live", Boolean(live));
}

function drawStatus(state) {
  const { text, isBusy, progress, cancel } = statusOf(state);
  setText($("status"), text);
  // The status is not announced while live, because its clock changes every second.
  $("status").ariaLive = state.live?.seconds > 1 ? "off" : null;
  show("progress", isBusy);
  if (Number.isFinite(progress)) $("progress").value = progress;
  else $("progress").removeAttribute("value");
  show("cancel", cancel);
  show("stop", state.live);
  const error = errorShown(state);
  show("error", error);
  setText($("error"), error ? inOurWords(error) : "");
}

function drawMeters(live) {
  show("monitor", live?.meters.length);
  redraw($("meters"), [live?.meters], () =>
    (live?.meters ?? []).map((name) => make("label", {}, name, make("meter", { min: -70, max: 0, value: -70 }))),
  );
}

/** Sets a meter to an RMS level, in dB. The meter falls by at most 1 dB for each call. */
export function showLevel(number, level) {
  const meter = $("meters").children[number]?.lastChild;
  if (meter) meter.value = Math.max(20 * Math.log10(level || 1e-9), meter.value - 1);
}

/** Draws the list of every recording's versions. */
function drawList({ recordings, current, live }) {
  const rows = recordings.flatMap((recording) => recording.versions.map((version) => [recording, version]));
  show("recent", rows.length);
  redraw($("jobs"), rows.flatMap(([, version]) => [version, version.status]), () => rows.map((row) => listRow(...row)));
  rows.forEach(([, version], n) => {
    const row = $("jobs").children[n];
    row.ariaCurrent = version === current?.wanted ? "true" : null;
    row.querySelector(".open")?.toggleAttribute("disabled", Boolean(live));
    setText(row.querySelector("small"), describe(version));
  });
}

function listRow(recording, version) {
  const name = titleOf(recording) + (version.number > 1 ? `, version ${version.number}` : "");
  const action = (verb, onclick) => button(verb, onclick, `${verb} ${name}`);
  const actions = [action("Discard", () => discard(recording, version))];
  if (version.status === "done") {
    const play = action("Listen", () => listen(recording, version).then((isOpen) => isOpen && playFrom(0)));
    play.className = "open";
    actions.unshift(play, action("Save", () => save(recording, version)));
  }
  return make("li", {}, make("span", {}, make("strong", {}, name), make("small")), make("div", { className: "row" }, ...actions));
}

/** Returns a version's line in the list: its status, or its settings and how long it is kept. */
function describe(version) {
  const { status, progress, problem, settings, isLive, isLocal, expires } = version;
  const time = (date) => new Date(date).toLocaleString([], { weekday: "short", hour: "numeric", minute: "2-digit" });
  if (status === "running") return `Enhancing, ${Math.round(100 * progress)}%.`;
  if (status === "failed") return `Failed. ${inOurWords({ code: problem.code, message: problem.detail })}`;
  if (status !== "done") return JOB_STATUSES[status];
  const traits = [formatOf(version).toUpperCase(), ...(isLive ? ["as heard live"] : differences(settings))];
  return `${traits.join(", ")}. Made ${time(version.created)}, and kept until ${isLocal ? "this page is closed" : time(expires)}.`;
}
