// The result panel. Anything from a user or a server goes in as text, never as markup.

import { Player } from "./player.js";
import { loudness, rms } from "./sound.js";
import { drawSpectrogram } from "./spectrogram.js";

export const $ = (id) => document.getElementById(id);
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
const player = new Player();

export function begin(title) {
  player.pause();
  $("title").textContent = title;
  $("warnings").replaceChildren();
  for (const id of ["error", "result", "monitor", "transcribe", "transcripts"]) $(id).hidden = true;
}

/** `progress` is a fraction, NaN while it is unknown, or absent when nothing is under way. */
export function status(text, progress) {
  $("status").textContent = text;
  $("progress").hidden = progress === undefined;
  if (Number.isFinite(progress)) $("progress").value = progress;
  else $("progress").removeAttribute("value");
}

export function warn(text) {
  $("warnings").append(make("li", { textContent: text }));
}

export function fail(error) {
  status("");
  Object.assign($("error"), { textContent: error.message, hidden: false });
  if (error.code === "unauthorized") {
    $("error").textContent = "The API key is missing or wrong. Enter it, and enhance again.";
    $("key").focus();
  }
}

/** Returns a function for each name, which shows the level of the samples that it is given. */
export function meters(names) {
  $("monitor").hidden = false;
  $("meters").replaceChildren();
  return names.map((name) => {
    const meter = make("meter", { min: -70, max: 0, value: -70 });
    $("meters").appendChild(make("label", { textContent: name })).append(meter);
    return (samples) => {
      meter.value = Math.max(20 * Math.log10(rms(samples) || 1e-9), meter.value - 1);
    };
  });
}

/** Either sound may be null, and then only what there is can be played. */
export function compare({ before, after }, file, name) {
  URL.revokeObjectURL($("download").href);
  Object.assign($("download"), { href: URL.createObjectURL(file), download: name });
  $("monitor").hidden = true;
  $("result").hidden = false;
  for (const id of ["pictures", "position", "clock"]) $(id).hidden = !after;
  $("play").disabled = !after;
  $("before-figure").hidden = $("before").disabled = !(before && after);
  if (!after) return;

  const sounds = before ? { before, after } : { after };
  for (const [side, sound] of Object.entries(sounds)) {
    drawSpectrogram($(`${side}-picture`), sound, loudness(sound));
  }
  player.load(sounds);
  $("position").max = player.duration;
  hear("after");
  follow();
}

function hear(side) {
  if ($(side).disabled) return;
  $(side).checked = true;
  player.hear(side);
  for (const each of ["before", "after"]) $(`${each}-figure`).classList.toggle("heard", each === side);
}

function follow() {
  const { position, duration } = player;
  if (position >= duration) player.pause();
  const clock = (time) => `${Math.floor(time / 60)}:${(time % 60).toFixed(1).padStart(4, "0")}`;
  $("clock").textContent = `${clock(position)} / ${clock(duration)}`;
  $("position").value = position;
  $("playhead").style.left = `${(100 * position) / duration}%`;
  $("play").textContent = player.playing ? "Pause" : "Play";
  if (player.playing) requestAnimationFrame(follow);
}

function seek(seconds) {
  player.seek(seconds);
  if (!player.playing) follow();
}

$("play").onclick = () => {
  if (player.playing) player.pause();
  else player.play();
  follow();
};
$("before").onchange = () => hear("before");
$("after").onchange = () => hear("after");
$("position").oninput = () => seek($("position").valueAsNumber);
$("pictures").onclick = ({ clientX }) => {
  const { left, width } = $("pictures").getBoundingClientRect();
  seek(((clientX - left) / width) * player.duration);
};
document.onkeydown = (event) => {
  const isTyping = event.target.matches("select, input:not([type]), [type=password]");
  if ($("result").hidden || isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key.toLowerCase() === "b") hear($("after").checked ? "before" : "after");
  if (event.key === " " && !event.target.matches("button, [type=checkbox], [type=file]")) {
    event.preventDefault();
    $("play").click();
  }
};
