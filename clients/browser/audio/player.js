// Defines two players with one interface. Each holds several sides of one recording ("before",
// "after", or one talker "alone") at the same loudness, and plays one side at a time.

import { decode, loudness } from "./sound.js";

const COMFORTABLE_RMS = 0.08;

let context = null;

/**
 * Returns the page's AudioContext, and resumes it.
 *
 * On iOS, only a playback session is heard with the ringer switched off.
 */
function output() {
  if (navigator.audioSession) navigator.audioSession.type = "playback";
  context ??= new AudioContext();
  context.resume();
  return context;
}

/** Plays decoded sounds, which it keeps exactly in step. */
export class BufferPlayer {
  #tracks = {};
  #voices = [];
  #level;
  #offset = 0;
  #startedAt = 0;
  side = "after";
  duration = 0;

  /** Takes `sounds` as `{before, after}`, or just `{after}`. Each has its RMS `level`. */
  constructor(sounds) {
    this.#level = Math.min(COMFORTABLE_RMS, ...Object.values(sounds).map(loudestUnclipped));
    for (const [side, sound] of Object.entries(sounds)) this.#hold(side, sound);
    this.duration = this.#tracks.after.buffer.duration;
  }

  /** Takes a file as the side "alone", in place of any earlier one. */
  async setAlone(file) {
    const sound = await decode(file);
    sound.level = loudness(sound);
    this.#hold("alone", sound);
    this.seek(this.position);
  }

  /** Stores a sound as one side, with the gain that matches the others without clipping. */
  #hold(side, sound) {
    const buffer = new AudioBuffer({ length: sound.samples.length, sampleRate: sound.rate });
    buffer.copyToChannel(sound.samples, 0);
    this.#tracks[side] = { buffer, gain: Math.min(this.#level, loudestUnclipped(sound)) / (sound.level || 1) };
  }

  get playing() {
    return this.#voices.length > 0;
  }

  get position() {
    const elapsed = this.playing ? context.currentTime - this.#startedAt : 0;
    return Math.min(this.#offset + elapsed, this.duration);
  }

  play() {
    this.pause();
    if (this.#offset >= this.duration) this.#offset = 0;
    this.#startedAt = output().currentTime;
    this.#voices = Object.entries(this.#tracks).map(([side, { buffer, gain }]) => {
      const source = new AudioBufferSourceNode(context, { buffer });
      const volume = new GainNode(context, { gain: side === this.side ? gain : 0 });
      source.connect(volume).connect(context.destination);
      return { side, source, volume, gain };
    });
    for (const { source } of this.#voices) source.start(this.#startedAt, this.#offset);
  }

  pause() {
    this.#offset = this.position;
    for (const { source } of this.#voices.splice(0)) source.stop();
  }

  seek(seconds) {
    const resume = this.playing && seconds < this.duration;
    this.pause();
    this.#offset = seconds;
    if (resume) this.play();
  }

  hear(heard) {
    this.side = heard;
    for (const { side, volume, gain } of this.#voices) {
      volume.gain.setTargetAtTime(side === heard ? gain : 0, context.currentTime, 0.005);
    }
  }
}

/** Returns the highest RMS level to which a sound can be scaled without clipping. */
function loudestUnclipped({ samples, level }) {
  return (level || 1) / samples.reduce((most, x) => Math.max(most, Math.abs(x)), 0);
}

/** Plays files that are too long to decode whole. */
export class FilePlayer {
  #tracks = {};
  side = "after";

  /** Takes `files` as `{before, after}`, or just `{after}`. Each is `{url, loudness}`, in LUFS. */
  constructor(files, duration) {
    this.duration = duration;
    const quietest = Math.min(...Object.values(files).map(({ loudness }) => loudness));
    for (const [side, { url, loudness }] of Object.entries(files)) {
      this.#tracks[side] = { element: new Audio(url), gain: 10 ** ((quietest - loudness) / 20) };
    }
  }

  /** Takes a file as the side "alone", in place of any earlier one. */
  async setAlone(file) {
    if (this.side === "alone") this.hear("after");
    URL.revokeObjectURL(this.#tracks.alone?.element.src);
    this.#tracks.alone = { element: new Audio(URL.createObjectURL(file)), gain: 1 };
  }

  get #element() {
    return this.#tracks[this.side].element;
  }

  get playing() {
    return !this.#element.paused;
  }

  get position() {
    return this.#element.currentTime;
  }

  play() {
    const track = this.#tracks[this.side];
    if (this.#element.ended || this.position >= this.duration) this.seek(0);
    // iOS ignores an element's own volume.
    track.source ??= output().createMediaElementSource(track.element);
    track.source.disconnect();
    track.source.connect(new GainNode(output(), { gain: track.gain })).connect(context.destination);
    this.#element.play().catch(() => {}); // A pause before playback begins is not an error.
  }

  pause() {
    this.#element.pause();
  }

  seek(seconds) {
    this.#element.currentTime = seconds;
  }

  hear(side) {
    const { playing, position } = this;
    this.pause();
    this.side = side;
    this.seek(position);
    if (playing) this.play();
  }
}
