// Makes a result playable, beside its input if this page still has that.

import { BufferPlayer, FilePlayer } from "./player.js";
import { decode, loudness } from "./sound.js";

// A browser decodes a whole file into memory, so a long one is played from the file instead.
const LONGEST_DECODED_SECONDS = 900;
const LARGEST_DECODED_BYTES = 200e6;

/** Resolves with `{player, sides, sounds}`. `player` is absent if the result cannot be played. */
export async function preview(files, { file, report, layout = report?.layout, settings }) {
  const isSmall = [file, ...files].every(({ size }) => size < LARGEST_DECODED_BYTES);
  if (!isSmall || report?.seconds > LONGEST_DECODED_SECONDS) return fromFiles(files, file, report, settings);
  // An array's input is previewed by its reference microphone, and separate speakers as a mix.
  const reference = layout === "array" && !settings.channels ? parseInt(settings.mics) || 0 : null;
  const before = files.length > 1 ? await together(files, reference) : files.length && (await decode(files[0], reference));
  const after = await decode(file, null);
  if (!after?.samples.length) return { sides: [] };
  const sounds = before ? { before, after } : { after };
  for (const sound of Object.values(sounds)) sound.level = loudness(sound);
  return { player: new BufferPlayer(sounds), sides: Object.keys(sounds), sounds };
}

/** Decodes several files as one sound: the file numbered `reference`, or all mixed if null. */
async function together(files, reference) {
  const chosen = reference === null ? files : files.slice(reference, reference + 1);
  const sounds = await Promise.all(chosen.map((file) => decode(file, reference === null ? null : 0)));
  if (!sounds.length || !sounds.every(Boolean)) return null;
  const [longest, ...others] = sounds.sort((a, b) => b.samples.length - a.samples.length);
  for (const { samples } of others) samples.forEach((value, n) => (longest.samples[n] += value));
  return longest;
}

/**
 * Makes a preview that plays from the files, at the loudness that the report gives.
 *
 * A single channel is played on two loudspeakers, and so gains 3 dB.
 */
async function fromFiles(files, file, report, settings) {
  const asPlayed = (levels, channels) => (levels?.loudness ?? -23) + (channels === 1 ? 3 : 0);
  const channels = report?.mics.length;
  const after = await playable(file, asPlayed(report?.output, settings.channels ? channels : 1));
  if (!after) return { sides: [] };
  const isComparable = files.length === 1 && channels <= 2;
  const before = isComparable && (await playable(files[0], asPlayed(report.input, channels)));
  const sides = before ? { before, after } : { after };
  return { player: new FilePlayer(sides, report?.seconds ?? after.seconds), sides: Object.keys(sides) };
}

/** Resolves with `{url, loudness, seconds}`, or with null if the browser cannot play the file. */
function playable(file, loudness) {
  const url = URL.createObjectURL(file);
  return new Promise((resolve) => {
    const trial = new Audio(url);
    trial.onloadedmetadata = () => resolve({ url, loudness, seconds: trial.duration });
    trial.onerror = () => resolve(null);
  });
}
