// Gathers the microphone's samples into interleaved blocks of 20 ms.

registerProcessor("capture", class extends AudioWorkletProcessor {
  constructor({ processorOptions: { channels } }) {
    super();
    this.block = new Float32Array(Math.round(sampleRate / 50) * channels);
    this.filled = 0;
  }

  process([input]) {
    for (let n = 0; n < (input[0]?.length ?? 0); n++) {
      for (const channel of input) this.block[this.filled++] = channel[n];
      if (this.filled >= this.block.length) {
        this.port.postMessage(this.block);
        this.filled = 0;
      }
    }
    return true;
  }
});
