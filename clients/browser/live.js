// The microphone through the server, with meters and captions. Its recording then becomes the input.

import { openStream, openTranscription } from "./dereverb.js";
import * as jobs from "./jobs.js";
import { openMicrophone } from "./microphone.js";
import { liveOptions } from "./settings.js";
import { rms, toWav } from "./sound.js";
import { state, update } from "./state.js";
import { enhance, open } from "./work.js";

const KEPT_SECONDS = 300; // So that a page left open does not grow without end.
const LAST_WORDS_MILLISECONDS = 3000; // How long a stop waits for the server.
const MOST_CAPTION_CHARACTERS = 20_000;

/** `view` has `showLevel(number, level)` and `isListening()`, which are too frequent for the state. */
export async function goLive(view) {
  const stopper = new AbortController();
  const live = { phase: "opening", warnings: [], meters: [], stop: () => stopper.abort() };
  const recording = { before: [], after: [], seconds: 0 };
  state.result?.player?.pause();
  update({ live, captions: null, error: null, notice: "" });
  let microphone;
  try {
    microphone = await openMicrophone();
    if (!stopper.signal.aborted) await run(microphone, live, recording, stopper.signal, view);
  } catch (error) {
    if (error.name !== "AbortError") state.error = error;
  }
  microphone?.close();
  update({ live: null });
  if (recording.before.length) await keep(recording, microphone, live);
  else if (!state.error) update({ notice: "Stopped before anything was recorded." });
}

async function run(microphone, live, recording, stopped, view) {
  const { channels, sampleRate } = microphone;
  const givingUp = new AbortController();
  const warn = (warning) => (live.warnings.push(warning), update());
  const how = { key: state.key, sampleRate, channels, signal: givingUp.signal };
  const options = liveOptions(state.settings);
  stopped.addEventListener("abort", () => {
    microphone.close();
    live.phase = "stopping";
    update();
    setTimeout(() => givingUp.abort(), LAST_WORDS_MILLISECONDS);
  });
  if (channels === 1 && options.method !== "smif-net") {
    warn({ message: "This browser gives only one channel. smif-net does the most with one." });
  }
  const stream = await openStream({
    ...how,
    options,
    onWarning: warn,
    onDraining: () => warn({ message: "The server is restarting. Start again in a moment." }),
    onAudio(samples) {
      view.showLevel(channels, rms(samples));
      if (recording.seconds < KEPT_SECONDS) recording.after.push(samples);
      if (view.isListening() && !stopped.aborted) microphone.play(samples);
    },
  });
  const listener = state.hasRecogniser ? await openCaptions({ ...how, options: { mics: options.mics } }, warn) : null;
  const stop = () => [stream, listener].forEach((each) => each?.close());
  if (stopped.aborted) return stop();
  stopped.addEventListener("abort", stop);

  const names = Array.from({ length: channels }, (_, channel) => `Channel ${channel}`);
  Object.assign(live, { phase: "live", ready: stream.ready, meters: [...names, "Enhanced"] });
  live.retune = ({ strength, auto_gain }) => stream.configure({ strength: Number(strength || 1), auto_gain: Boolean(auto_gain) });
  update();
  microphone.start((block) => {
    stream.send(block);
    listener?.send(block);
    names.forEach((_, channel) => view.showLevel(channel, rms(block.filter((_, n) => n % channels === channel))));
    if (recording.seconds < KEPT_SECONDS) recording.before.push(block);
    recording.seconds += block.length / channels / sampleRate;
  }, live.stop);
  await stream.closed.finally(() => listener?.close());
}

/** Captions are an extra, so a failure of theirs is only a warning. */
async function openCaptions(how, warn) {
  const captions = { final: "", interim: "" };
  const fail = (error) => void (error.name === "AbortError" || warn({ message: `There are no captions. ${error.message}` }));
  function onTranscript({ text, isFinal }) {
    captions.interim = isFinal ? "" : text;
    if (isFinal && text) captions.final = `${captions.final}${text} `.slice(-MOST_CAPTION_CHARACTERS);
    update();
  }
  const listener = await openTranscription({ ...how, onTranscript }).catch(fail);
  listener?.closed.catch(fail);
  if (listener) state.captions = captions;
  return listener;
}

/** What was heard live can be saved at once, even if the server has gone. */
async function keep({ before, after, seconds }, { sampleRate, channels }, { ready, warnings }) {
  const files = [new File([toWav(before, sampleRate, channels)], "microphone.wav")];
  const isWhole = Math.min(seconds, KEPT_SECONDS) - after.reduce((sum, block) => sum + block.length, 0) / sampleRate < 0.2;
  const job = { id: `local-${Date.now()}`, names: ["microphone.wav"], created: Date.now(), status: "done" };
  Object.assign(job, { isLocal: true, isLive: true, files, settings: state.settings, method: ready.method, layout: "array" });
  job.warnings = [...warnings];
  job.file = isWhole ? toWav(after, sampleRate, 1) : files[0];
  if (!isWhole) job.warnings.push({ message: "The server did not answer all of it, so this is the recording as it was." });
  if (seconds > KEPT_SECONDS) job.warnings.push({ message: "Only the first five minutes were kept." });
  Object.assign(state, { current: job, input: files });
  jobs.remember(job);
  await open(job);
  if (!state.error) enhance(files);
}
