// Two players with one interface. Each has two versions of a sound at one loudness, and one is heard.

const COMFORTABLE_RMS = 0.08;

let context = null;

/** Of decoded sounds, which it keeps exactly in step. */
export class BufferPlayer {
  #tracks = {};
  #voices = [];
  #side = "after";
  #offset = 0;
  #startedAt = 0;
  duration = 0;

  /** `sounds` is `{before, after}`, or just `{after}`. Each has its `level`. */
  constructor(sounds) {
    const entries = Object.entries(sounds).map(([side, sound]) => {
      const level = sound.level || 1;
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
    const elapsed = this.playing ? context.currentTime - this.#startedAt : 0;
    return Math.min(this.#offset + elapsed, this.duration);
  }

  play() {
    context ??= new AudioContext();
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
      volume.gain.setTargetAtTime(side === heard ? gain : 0, context.currentTime, 0.005);
    }
  }
}

/** Of files that are too long to decode whole. */
export class FilePlayer {
  #elements = {};
  #heard;

  /** `files` is `{before, after}`, or just `{after}`. Each is `{url, loudness}`, in LUFS. */
  constructor(files, duration) {
    this.duration = duration;
    const quietest = Math.min(...Object.values(files).map(({ loudness }) => loudness));
    for (const [side, { url, loudness }] of Object.entries(files)) {
      this.#elements[side] = Object.assign(new Audio(url), { volume: 10 ** ((quietest - loudness) / 20) });
    }
    this.#heard = this.#elements.after;
  }

  get playing() {
    return !this.#heard.paused;
  }

  get position() {
    return this.#heard.currentTime;
  }

  play() {
    this.#heard.play().catch(() => {}); // A pause before it has begun is no fault.
  }

  pause() {
    this.#heard.pause();
  }

  seek(seconds) {
    this.#heard.currentTime = seconds;
  }

  hear(side) {
    const { playing, position } = this;
    this.pause();
    this.#heard = this.#elements[side];
    this.seek(position);
    if (playing) this.play();
  }
}
