// The microphone through the server, with meters, and a comparison at the end.

import { openStream } from "./dereverb.js";
import { openMicrophone } from "./microphone.js";
import { join, toWav } from "./sound.js";
import * as view from "./view.js";

const KEPT_SECONDS = 300;

/** Runs until `signal` aborts, or the stream ends. Resolves with what `view.compare` takes. */
export async function runLive({ key, options }, signal) {
  const microphone = await openMicrophone();
  const { channels, sampleRate } = microphone;
  const kept = { before: new Recorder(sampleRate), after: new Recorder(sampleRate) };
  try {
    if (channels === 1 && options.method !== "smif-net") {
      view.warn("This browser gives only one channel. smif-net does the most with one.");
    }
    const names = Array.from({ length: channels }, (_, channel) => `Channel ${channel}`);
    const meters = view.meters([...names, "Enhanced"]);
    const stream = await openStream({
      key, sampleRate, channels, options,
      onWarning: ({ message }) => view.warn(message),
      onDraining: () => view.warn("The server is restarting. Start again in a moment."),
      onAudio(samples) {
        meters[channels](samples);
        kept.after.add(samples);
        if (view.$("listen").checked && !signal.aborted) microphone.play(samples);
      },
    });
    const { method, mics, latency_ms: latency } = stream.ready;
    view.status(`Live: ${method}, ${channels} channel(s), ${latency} ms behind.`);
    const stop = () => (microphone.close(), stream.close());
    microphone.start((block) => {
      stream.send(block);
      for (let channel = 0; channel < channels; channel++) {
        const samples = block.filter((_, n) => n % channels === channel);
        meters[channel](samples);
        if (channel === mics[0]) kept.before.add(samples);
      }
    }, stop);
    if (signal.aborted) stop();
    signal.addEventListener("abort", stop);
    await stream.closed.catch(view.fail); // What was heard until then is still shown.
  } finally {
    microphone.close();
    view.$("monitor").hidden = true;
  }
  const [before, after] = [kept.before.sound(), kept.after.sound()];
  return after.samples.length ? [{ before, after }, toWav(after), "microphone-enhanced.wav"] : null;
}

/** Keeps the start of a sound, so that a page left open does not grow without end. */
class Recorder {
  #blocks = [];
  #length = 0;

  constructor(rate) {
    this.rate = rate;
  }

  add(samples) {
    const room = KEPT_SECONDS * this.rate - this.#length;
    if (room > 0) this.#blocks.push(samples.subarray(0, room));
    this.#length += samples.length;
  }

  sound() {
    return join(this.#blocks, this.rate);
  }
}
