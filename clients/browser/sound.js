// Mono sounds, as `{samples, rate}`.

const PREVIEW_RATE = 48000;

/** One channel of a file (null mixes all), and how many it has. Null if the browser cannot decode it. */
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

export function join(blocks, rate) {
  const samples = new Float32Array(blocks.reduce((sum, block) => sum + block.length, 0));
  blocks.reduce((start, block) => (samples.set(block, start), start + block.length), 0);
  return { samples, rate };
}

export function rms(samples) {
  return Math.sqrt(samples.reduce((sum, x) => sum + x * x, 0) / (samples.length || 1));
}

/** The RMS of the 400 ms blocks that are not pauses, as a loudness meter gates them. */
export function loudness({ samples, rate }) {
  const size = Math.round(0.4 * rate);
  const levels = [];
  for (let n = 0; n < samples.length; n += size) levels.push(rms(samples.subarray(n, n + size)));
  const gate = rms(levels) / Math.sqrt(10);
  return rms(levels.filter((level) => level >= gate));
}

export function toWav({ samples, rate }) {
  const pcm = Int16Array.from(samples, (x) => Math.max(-32768, Math.min(32767, Math.round(x * 32768))));
  const words = (...values) => new Uint32Array(values);
  const pair = (...values) => new Uint16Array(values);
  const format = [words(16), pair(1, 1), words(rate, 2 * rate), pair(2, 16)];
  const parts = ["RIFF", words(36 + pcm.byteLength), "WAVEfmt ", ...format, "data"];
  return new Blob([...parts, words(pcm.byteLength), pcm], { type: "audio/wav" });
}
