// Draws a sound's spectrogram, from 0 to 8 kHz.

const WIDTH = 1100;
const TOP_HZ = 8000;
const RANGE_DB = 62;
const COLOURS = [[2, 2, 10], [52, 18, 96], [150, 42, 122], [240, 100, 92], [255, 190, 110], [255, 250, 210]];

/** Draws a sound relative to its RMS `level`, so that sounds of unequal gain look alike. */
export function drawSpectrogram(canvas, { samples, rate }, level) {
  const span = Math.round(0.032 * rate);
  const size = 2 ** Math.ceil(Math.log2(span));
  const rows = Math.round((TOP_HZ / rate) * size);
  const taper = Float32Array.from({ length: span }, (_, n) => Math.sin((Math.PI * n) / span) ** 2);
  Object.assign(canvas, { width: WIDTH, height: rows });
  const image = new ImageData(WIDTH, rows);
  for (let x = 0; x < WIDTH; x++) {
    const start = Math.round((x / WIDTH) * samples.length - span / 2);
    const re = new Float32Array(size);
    const im = new Float32Array(size);
    for (let n = 0; n < span; n++) re[n] = (samples[start + n] || 0) * taper[n];
    transform(re, im);
    for (let k = 0; k < rows; k++) {
      const strength = k < size / 2 ? Math.hypot(re[k], im[k]) / (0.25 * span * level) : 0;
      const share = 1 + (20 * Math.log10(strength || 1e-9)) / RANGE_DB;
      image.data.set(colour(share), 4 * ((rows - 1 - k) * WIDTH + x));
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

/** Returns the RGBA colour for a value from 0 to 1. */
function colour(share) {
  const place = Math.min(Math.max(share, 0), 0.999) * (COLOURS.length - 1);
  const [low, high] = COLOURS.slice(Math.floor(place));
  return [...low.map((value, n) => value + (high[n] - value) * (place % 1)), 255];
}

/** Computes a radix-2 FFT, in place. */
function transform(re, im) {
  const size = re.length;
  for (let n = 1, mirror = 0; n < size; n++) {
    let bit = size >> 1;
    for (; mirror & bit; bit >>= 1) mirror ^= bit;
    mirror ^= bit;
    if (n < mirror) [re[n], re[mirror], im[n], im[mirror]] = [re[mirror], re[n], im[mirror], im[n]];
  }
  for (let half = 1; half < size; half *= 2) {
    for (let k = 0; k < half; k++) {
      const cos = Math.cos((Math.PI * k) / half);
      const sin = -Math.sin((Math.PI * k) / half);
      for (let a = k, b = k + half; b < size; a += 2 * half, b += 2 * half) {
        const turnedRe = re[b] * cos - im[b] * sin;
        const turnedIm = re[b] * sin + im[b] * cos;
        re[b] = re[a] - turnedRe;
        im[b] = im[a] - turnedIm;
        re[a] += turnedRe;
        im[a] += turnedIm;
      }
    }
  }
}
