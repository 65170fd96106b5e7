// Plays the result that is shown. The playhead moves too often to go through the state, so this
// module draws it.

import { state, update } from "../model/state.js";
import { $, clock, setText } from "../views/dom.js";
import { trackOf } from "./talkers.js";

let frame = 0;

const player = () => state.current?.opened?.player;

/** Switches playback to the side "before" or "after", if the result has that side. */
export function hear(side) {
  if (!state.current.opened.sides.includes(side)) return;
  player().hear(side);
  update();
}

/** Plays one talker alone, from their next turn. If they are alone already, plays everyone. */
export async function hearAlone(recording, talker) {
  const { opened } = recording;
  if (talkerAlone(opened) === talker) return hear("after");
  const track = await trackOf(recording, talker);
  if (!track || recording.opened !== opened) return;
  await opened.player.setAlone(track);
  opened.alone = talker;
  opened.player.hear("alone");
  const turns = recording.tracks.report.turns.filter(({ speaker }) => speaker === talker);
  const next = turns.find(({ end }) => end > opened.player.position);
  playFrom(next ? Math.max(next.start, opened.player.position) : turns[0]?.start ?? 0);
  update();
}

/** Returns the number of the talker who is being played alone, or null. */
export const talkerAlone = (opened) => (opened?.player?.side === "alone" ? opened.alone : null);

export function playFrom(seconds) {
  player()?.seek(seconds);
  player()?.play();
  drawPosition();
}

export function togglePlay() {
  if (player().playing) player().pause();
  else player().play();
  drawPosition();
}

export function seek(seconds) {
  player()?.seek(seconds);
  drawPosition();
}

/** Draws the clock, the playhead and the play button, on every frame while playing. */
export function drawPosition() {
  cancelAnimationFrame(frame);
  if (!player()) return;
  const { position, duration } = player();
  if (position >= duration) player().pause();
  setText($("clock"), `${clock(position)} / ${clock(duration)}`);
  $("position").value = position;
  $("playhead").style.left = `${(100 * position) / duration}%`;
  setText($("play"), player().playing ? "Pause" : "Play");
  if (player().playing) frame = requestAnimationFrame(drawPosition);
}
