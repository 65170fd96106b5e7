// Captures the microphone unprocessed, since the browser's own processing would ruin the channels.

const LISTENING_DELAY = 0.08; // Seconds by which playback is delayed when it starts or runs dry.

/** Opens the microphone. Resolves with `{channels, sampleRate, start, play, close}`. */
export async function openMicrophone() {
  if (!navigator.mediaDevices) {
    throw new Error("A browser offers the microphone only on HTTPS or localhost. Use one of those.");
  }
  if (navigator.audioSession) navigator.audioSession.type = "play-and-record"; // iOS needs this.
  const media = await navigator.mediaDevices
    .getUserMedia({
      audio: {
        channelCount: { ideal: 16 },
        echoCancellation: false,
        noiseSuppression: false,
        autoGainControl: false,
      },
    })
    .catch((error) => {
      throw new Error(`Could not open the microphone: ${error.message}. Connect and allow one.`);
    });
  const [track] = media.getAudioTracks();
  const channels = track.getSettings().channelCount ?? 1;
  const context = new AudioContext();
  // Safari starts the context suspended, since the click came before the permission prompt.
  context.resume();
  await context.audioWorklet.addModule(new URL("capture-worklet.js", import.meta.url)).catch(() => {
    track.stop();
    context.close();
    throw new Error("Could not reach the server. Check that it is up.");
  });
  const capture = new AudioWorkletNode(context, "capture", {
    channelCount: channels,
    channelCountMode: "explicit",
    channelInterpretation: "discrete",
    numberOfOutputs: 0,
    processorOptions: { channels },
  });
  let playsUntil = 0;

  return {
    channels,
    sampleRate: context.sampleRate,
    start(onBlock, onEnded) {
      capture.port.onmessage = ({ data }) => onBlock(data);
      track.onended = onEnded;
      context.createMediaStreamSource(media).connect(capture);
    },
    /** Plays mono samples straight after the last ones. */
    play(samples) {
      const buffer = new AudioBuffer({ length: samples.length, sampleRate: context.sampleRate });
      buffer.copyToChannel(samples, 0);
      const source = new AudioBufferSourceNode(context, { buffer });
      source.connect(context.destination);
      if (playsUntil < context.currentTime) playsUntil = context.currentTime + LISTENING_DELAY;
      source.start(playsUntil);
      playsUntil += buffer.duration;
    },
    close() {
      capture.port.onmessage = null;
      track.stop();
      if (context.state !== "closed") context.close();
    },
  };
}
