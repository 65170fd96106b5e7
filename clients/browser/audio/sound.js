// Decodes and measures mono sounds, which are `{samples, rate}`, and writes WAV files.

const PREVIEW_RATE = 48000;
const FRAMES_PER_PIECE = 1 << 20;
// The two K-weighting biquads of ITU-R BS.1770 at PREVIEW_RATE, each as [b0, b1, b2, a1, a2].
const K_WEIGHTING = [
  [1.53512485958697, -2.69169618940638, 1.19839281085285, -1.69065929318241, 0.73248077421585],
  [1, -2, 1, -1.99004745483398, 0.99007225036621],
];

/**
 * Decodes one channel of a file, or the sum of all its channels if `channel` is null.
 *
 * Resolves with the sound and the file's count of `channels`, or null if the browser cannot decode
 * it.
 */
export async function decode(blob, channel = 0) {
  try {
    const context = new OfflineAudioContext(1, 1, PREVIEW_RATE);
    const buffer = await context.decodeAudioData(await blob.arrayBuffer());
    const samples = buffer.getChannelData(channel ?? 0).slice();
    for (let other = 1; channel === null && other < buffer.numberOfChannels; other++) {
      buffer.getChannelData(other).forEach((value, n) => (samples[n] += value));
    }
    return { samples, rate: PREVIEW_RATE, channels: buffer.numberOfChannels };
  } catch {
    return null;
  }
}

export function rms(samples) {
  return Math.sqrt(samples.reduce((sum, x) => sum + x * x, 0) / (samples.length || 1));
}

/** Returns the K-weighted, gated level (ITU-R BS.1770) of a sound from `decode`, as an RMS. */
export function loudness({ samples }) {
  const weighted = K_WEIGHTING.reduce(filtered, samples);
  const size = 0.4 * PREVIEW_RATE;
  const levels = [];
  for (let n = 0; n < samples.length; n += size / 2) levels.push(rms(weighted.subarray(n, n + size)));
  const gate = rms(levels.filter(Boolean)) / Math.sqrt(10);
  return rms(levels.filter((level) => level >= gate));
}

/** Returns the samples after one biquad filter. */
function filtered(samples, [b0, b1, b2, a1, a2]) {
  const output = new Float32Array(samples.length);
  for (let n = 0, first = 0, second = 0; n < samples.length; n++) {
    const y = (output[n] = b0 * samples[n] + first);
    first = b1 * samples[n] - a1 * y + second;
    second = b2 * samples[n] - a2 * y;
  }
  return output;
}

/** Returns a 16-bit WAV made from interleaved blocks of floats. */
export function toWav(blocks, rate, channels) {
  const toInteger = (x) => Math.max(-32768, Math.min(32767, Math.round(x * 32768)));
  return wavOf(blocks.map((block) => new Blob([Int16Array.from(block, toInteger)])), rate, channels);
}

/** Resolves with one channel of the server's 16-bit WAV, as a WAV. The input is read in pieces. */
export async function channelOf(wav, channel) {
  const view = async (start, size) => new DataView(await wav.slice(start, start + size).arrayBuffer());
  const chunks = {};
  for (let start = 12; !chunks.data; ) {
    const size = (await view(start + 4, 4)).getUint32(0, true);
    chunks[await wav.slice(start, start + 4).text()] = { start: start + 8, size };
    start += 8 + size + (size % 2);
  }
  const format = await view(chunks["fmt "].start, 8);
  const channels = format.getUint16(2, true);
  const step = 2 * channels * FRAMES_PER_PIECE;
  const pieces = [];
  for (let start = chunks.data.start; start < wav.size; start += step) {
    const all = new Int16Array((await view(start, step)).buffer);
    pieces.push(new Blob([new Int16Array(all.length / channels).map((_, n) => all[n * channels + channel])]));
  }
  return wavOf(pieces, format.getUint32(4, true), 1);
}

/** Returns a WAV made from Blobs of 16-bit PCM. */
function wavOf(pieces, rate, channels) {
  const size = pieces.reduce((sum, piece) => sum + piece.size, 0);
  const words = (...values) => new Uint32Array(values);
  const pair = (...values) => new Uint16Array(values);
  const format = [words(16), pair(1, channels), words(rate, 2 * rate * channels), pair(2 * channels, 16)];
  return new Blob(["RIFF", words(36 + size), "WAVEfmt ", ...format, "data", words(size), ...pieces], { type: "audio/wav" });
}
