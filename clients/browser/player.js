// Plays two versions of a sound in step and at one loudness, with one of them heard.

import { loudness } from "./sound.js";

const COMFORTABLE_RMS = 0.08;

export class Player {
  #context = null;
  #tracks = {};
  #voices = [];
  #side = "after";
  #offset = 0;
  #startedAt = 0;
  duration = 0;

  /** `sounds` is `{before, after}`, or just `{after}`. */
  load(sounds) {
    this.pause();
    this.#offset = 0;
    const entries = Object.entries(sounds).map(([side, sound]) => {
      const level = loudness(sound) || 1;
      const peak = sound.samples.reduce((most, x) => Math.max(most, Math.abs(x)), 0);
      const buffer = new AudioBuffer({ length: sound.samples.length, sampleRate: sound.rate });
      buffer.copyToChannel(sound.samples, 0);
      return [side, { buffer, level, loudestUnclipped: level / peak }];
    });
    const target = Math.min(COMFORTABLE_RMS, ...entries.map(([, track]) => track.loudestUnclipped));
    for (const [, track] of entries) track.gain = target / track.level;
    this.#tracks = Object.fromEntries(entries);
    this.duration = this.#tracks.after.buffer.duration;
  }

  get playing() {
    return this.#voices.length > 0;
  }

  get position() {
    const elapsed = this.playing ? this.#context.currentTime - this.#startedAt : 0;
    return Math.min(this.#offset + elapsed, this.duration);
  }

  play() {
    const context = (this.#context ??= new AudioContext());
    if (this.#offset >= this.duration) this.#offset = 0;
    this.#startedAt = context.currentTime;
    this.#voices = Object.entries(this.#tracks).map(([side, { buffer, gain }]) => {
      const source = new AudioBufferSourceNode(context, { buffer });
      const volume = new GainNode(context, { gain: side === this.#side ? gain : 0 });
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
    this.#side = heard;
    for (const { side, volume, gain } of this.#voices) {
      volume.gain.setTargetAtTime(side === heard ? gain : 0, this.#context.currentTime, 0.005);
    }
  }
}
