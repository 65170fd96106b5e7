// What the server's recogniser makes of a result, and the files that this can be saved as.

import { listModels, transcribeFiles } from "./dereverb.js";
import { fileOptions } from "./settings.js";
import { state, update } from "./state.js";
import { fileName } from "./work.js";

const LONGEST_COMPARED_SECONDS = 300; // The words before take as long again.

export async function findRecogniser() {
  const models = await listModels({ key: state.key }).catch(() => []);
  update({ hasRecogniser: models.length > 0 });
}

export async function transcribe() {
  const { job, player } = state.result;
  const transcript = { isBusy: true };
  const { mics, layout, track, voices } = fileOptions(job.settings);
  update({ transcript });
  try {
    // From the input if it is here, at the server's setting for recognition, which is gentler.
    const result = [new File([job.file], fileName(job))];
    transcript.after = await (job.files ? hear(job.files, { mics, layout, track, voices }) : hear(result, { method: "none" }));
    update();
    if (job.files && player?.duration < LONGEST_COMPARED_SECONDS) {
      transcript.before = await hear(job.files, { mics, layout, track, method: "none" });
    }
  } catch (error) {
    transcript.error = error;
  }
  transcript.isBusy = false;
  update();
}

/** With times, if the recogniser has them. */
async function hear(files, options) {
  const ask = (timed) => transcribeFiles(files, { key: state.key, options, timed });
  const lacksTimes = ({ code }) => /^(unsupported_by_recogniser|http_400|http_422)$/.test(code);
  const heard = await ask(true).catch((error) => (lacksTimes(error) ? ask(false) : Promise.reject(error)));
  if (typeof heard?.text !== "string") throw new Error("The recogniser gave no transcript. Try again.");
  return heard;
}

export function asSubtitles({ segments }, format) {
  const isVtt = format === "vtt";
  const clock = (seconds) => new Date(Math.round(1000 * seconds)).toISOString().slice(11, 23).replace(".", isVtt ? "." : ",");
  const cues = segments.map(({ start, end, text }, n) => {
    // On one line and with no arrow or tag, so that words cannot pass for a cue's structure.
    const line = text.replaceAll("-->", "→").replace(/\s+/g, " ").trim();
    const words = isVtt ? line.replaceAll("&", "&amp;").replaceAll("<", "&lt;") : line;
    return `${n + 1}\n${clock(start)} --> ${clock(end)}\n${words}\n\n`;
  });
  return (isVtt ? "WEBVTT\n\n" : "") + cues.join("");
}
