// What the server's recogniser makes of a recording, before and after.

import { listModels, transcribeFiles } from "./dereverb.js";
import { $ } from "./view.js";

/** Offers the button, if the server has a recogniser. `signal` ends the offer. */
export async function offerTranscripts(files, { key, options }, signal) {
  const models = await listModels({ key, signal }).catch(() => []);
  if (signal.aborted || !models.length) return;
  $("transcribe").hidden = false;
  $("transcribe").onclick = async () => {
    $("transcribe").hidden = true;
    $("transcripts").hidden = false;
    // After is at the server's setting for recognition, which is gentler than a listener's.
    const sides = { before: { method: "none", mics: options.mics }, after: { mics: options.mics } };
    for (const side in sides) $(`${side}-words`).textContent = "Listening…";
    for (const side in sides) {
      const words = await transcribeFiles(files, { key, options: sides[side], signal }).then(
        ({ text }) => text || "(no words)",
        (error) => error.message,
      );
      if (signal.aborted) return;
      $(`${side}-words`).textContent = words;
    }
  };
}
