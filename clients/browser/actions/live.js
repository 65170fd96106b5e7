// Streams the microphone through the server, with meters and captions, and keeps it as a recording.

import { openMicrophone } from "../audio/microphone.js";
import { rms, toWav } from "../audio/sound.js";
import { hasJobs, openStream, openTranscription } from "../dereverb.js";
import { addVersion, newRecording, remember } from "../model/recordings.js";
import { liveOptions, settingsForNext } from "../model/settings.js";
import { state, update } from "../model/state.js";
import { enhance, open, show } from "./work.js";

export const KEPT_SECONDS = 300; // This limit bounds the memory of a page that is left open.
const PATIENCE_SECONDS = 4; // The server answers within a tenth of a second, unless it has stalled.
const CONNECTING_SECONDS = 20;
const LAST_WORDS_SECONDS = 60; // The server itself gives up on a recogniser that is 30 s late.
const NAME = "microphone.wav";

/**
 * Owns the microphone, and the connections for enhanced audio and for captions.
 *
 * However the session ends, `end` closes all three and keeps the audio.
 */
export class LiveSession {
  phase = "opening"; // The later phases are "live" and "stopping".
  seconds = 0;
  warnings = [];
  meters = [];
  ready = null; // The server's first message.
  #recording = newRecording([NAME], settingsForNext(state));
  #view;
  #microphone = null;
  #stream = null;
  #listener = null;
  #dropStream = new AbortController();
  #dropListener = new AbortController();
  #before = []; // The microphone's interleaved blocks.
  #after = []; // The enhanced mono blocks.
  #answeredSeconds = 0;

  /**
   * Starts a session, and shows its recording.
   *
   * `view` has `showLevel(number, level)` and `isListening()`, which are called too often to go
   * through the state.
   */
  constructor(view) {
    this.#view = view;
    state.live = this;
    show(this.#recording);
    this.#open().catch((error) => this.end(error));
  }

  /** Sends the stream the settings that can change while it runs. */
  retune(settings) {
    this.#stream?.configure({ strength: Number(liveOptions(settings).strength || 1), auto_gain: settings.even });
  }

  /** Ends the session, at the user's request or because of `error`. Later calls do nothing. */
  async end(error = null) {
    if (this.phase === "stopping") return;
    const wasLive = this.phase === "live";
    this.phase = "stopping";
    this.#microphone?.close();
    update();
    this.#finishCaptions(wasLive);
    setTimeout(() => this.#dropStream.abort(), wasLive && !error ? 1000 * PATIENCE_SECONDS : 0);
    if (wasLive) await this.#stream.close().catch(() => {});
    state.live = null;
    if (this.#before.length) return this.#keep(error);
    update({ current: null, draft: this.#recording.settings, error, notice: error ? "" : "Stopped before anything was recorded." });
  }

  /** Opens the microphone and the connections, and goes live unless the session ends first. */
  async #open() {
    const { key } = state;
    // A browser hides why a websocket was refused, so a plain request checks the key first.
    await this.#inTime(hasJobs({ key, signal: this.#dropStream.signal }));
    if (this.phase !== "opening") return;
    this.#microphone = await openMicrophone();
    if (this.phase !== "opening") return this.#microphone.close();
    const { channels, sampleRate } = this.#microphone;
    const options = liveOptions(this.#recording.settings);
    const how = { key, sampleRate, channels };
    this.#stream = await this.#inTime(openStream({
      ...how,
      options,
      signal: this.#dropStream.signal,
      onWarning: (warning) => this.#warn(warning),
      onAudio: (samples) => this.#takeAnswer(samples),
    }));
    this.#stream.closed.then(
      () => this.end(new Error("The server is restarting, so the microphone was turned off.")),
      ({ code, message }) => this.end(new Error(`${code === "unreachable" ? "The connection to the server was lost." : message} The microphone was turned off.`)),
    );
    if (state.hasRecogniser) await this.#openCaptions({ ...how, options: { mics: options.mics } });
    if (this.phase !== "opening") return;
    const names = Array.from({ length: channels }, (_, channel) => `Microphone ${channel}`);
    Object.assign(this, { phase: "live", ready: this.#stream.ready, meters: [...names, "Enhanced"] });
    const onUnplugged = () => this.end(new Error("The microphone was unplugged, or turned off."));
    this.#microphone.start((block) => this.#takeBlock(block), onUnplugged);
    update();
  }

  /** Settles as `promise` does, or rejects after CONNECTING_SECONDS. */
  #inTime(promise) {
    const late = new Error("The server does not answer. Check that it is up.");
    return Promise.race([promise, new Promise((_, reject) => setTimeout(reject, 1000 * CONNECTING_SECONDS, late))]);
  }

  #warn(warning) {
    this.warnings = [...this.warnings, warning];
    update();
  }

  /** Sends, meters and keeps a captured block. Ends the session if the server has stalled. */
  #takeBlock(block) {
    const { channels, sampleRate } = this.#microphone;
    this.#stream.send(block);
    this.#listener?.send(block);
    for (let channel = 0; channel < channels; channel++) {
      this.#view.showLevel(channel, rms(block.filter((_, n) => n % channels === channel)));
    }
    if (this.seconds < KEPT_SECONDS) this.#before.push(block);
    const earlier = this.seconds;
    this.seconds += block.length / channels / sampleRate;
    if (this.seconds - this.#answeredSeconds > PATIENCE_SECONDS) {
      this.end(new Error("The server has stopped answering, so the microphone was turned off."));
    } else if (Math.floor(this.seconds) > Math.floor(earlier)) update();
  }

  /** Meters and keeps enhanced samples, and plays them if the user is listening. */
  #takeAnswer(samples) {
    const { channels, sampleRate } = this.#microphone;
    this.#view.showLevel(channels, rms(samples));
    if (this.#answeredSeconds < KEPT_SECONDS) this.#after.push(samples);
    this.#answeredSeconds += samples.length / sampleRate;
    if (this.#view.isListening() && this.phase === "live") this.#microphone.play(samples);
  }

  /** Opens the captions. If they fail, that is shown beside them and the session goes on. */
  async #openCaptions(how) {
    const captions = { lines: [], interim: "" };
    this.#recording.captions = captions;
    const onTranscript = ({ text, isFinal, start, end }) => {
      captions.interim = isFinal ? "" : text;
      if (isFinal && text) captions.lines.push({ start, end, text });
      update();
    };
    const fail = (error) => {
      captions.failure = error.name === "AbortError" ? "The last words did not come in time." : error.message;
      update();
    };
    this.#listener = await this.#inTime(openTranscription({ ...how, onTranscript, signal: this.#dropListener.signal })).catch(fail);
    this.#listener?.closed.catch(fail);
  }

  /** Closes the captions, after waiting for the last words if `waits` is true. */
  async #finishCaptions(waits) {
    const { captions } = this.#recording;
    setTimeout(() => this.#dropListener.abort(), waits ? 1000 * LAST_WORDS_SECONDS : 0);
    if (!this.#listener) return;
    captions.isFinishing = true;
    await this.#listener.close().catch(() => {});
    Object.assign(captions, { isFinishing: false, interim: "" });
    remember(this.#recording);
  }

  /** Turns the audio into a result that can be saved at once, even if the server has gone. */
  async #keep(error) {
    const { channels, sampleRate } = this.#microphone;
    const recording = this.#recording;
    const input = new File([toWav(this.#before, sampleRate, channels)], NAME);
    const isWhole = Math.min(this.seconds, KEPT_SECONDS) - this.#answeredSeconds < 0.2;
    const warnings = [...this.warnings];
    if (!isWhole) warnings.push({ message: "The server did not answer all of it, so this is the recording as it was." });
    const file = isWhole ? toWav(this.#after, sampleRate, 1) : input;
    const version = { status: "done", isLocal: true, isLive: true, settings: recording.settings, method: this.ready.method, layout: "array", warnings, file };
    Object.assign(recording, { files: [input], sizes: [input.size], wasCut: this.seconds > KEPT_SECONDS });
    if (error) recording.error = new Error(`${error.message} What was recorded is kept.`);
    addVersion(recording, version);
    await open(recording, version);
    if (!error && recording === state.current) enhance(recording);
  }
}
