// Makes a recording's transcript, as lines of {start, end, text, talker}, and saves it as files.

import { createJob, fetchTranscript, hasJobs, isOutage, listModels, transcribeFiles } from "../dereverb.js";
import { isUnfinished, remember, stemOf } from "../model/recordings.js";
import { inputOptions } from "../model/settings.js";
import { clearMessages, state, update } from "../model/state.js";
import * as jobs from "./jobs.js";
import { canTellApart, dropJob, nameOf, tracksOptions } from "./talkers.js";
import { fileName, hasFilesFor, saveFile } from "./work.js";

/** Asks whether the server has a recogniser, and records the answer in the state. */
export async function findRecogniser() {
  const models = await listModels({ key: state.key }).catch(() => []);
  update({ hasRecogniser: models.length > 0 });
}

/** Starts a transcript. For an array or a call, one job labels the talkers and gives tracks. */
export async function transcribe(recording, hasTalkers = canTellApart(recording) && !recording.settings.nearest) {
  if (recording.upload || isUnfinished(recording.transcript)) return;
  if (hasTalkers && !hasFilesFor(transcribe, recording)) return;
  clearMessages();
  const version = recording.opened?.version;
  const { settings } = version ?? recording;
  // The server cleans the input more gently for its recogniser, so the enhanced result is sent only
  // if the page does not have the input.
  const files = recording.files ?? [new File([version.file], fileName(recording, version))];
  const ofInput = recording.files && { ...inputOptions(settings), voices: settings.nearest ? "nearest" : "" };
  const options = hasTalkers ? tracksOptions(recording) : ofInput;
  const transcript = await jobs.upload(recording, files, (how) => send(files, options, how));
  if (!transcript) return;
  recording.transcript = transcript;
  if (hasTalkers && transcript.id && !recording.tracks?.report) {
    jobs.remove(recording.tracks);
    recording.tracks = { ...transcript };
  }
  remember(recording);
}

/** Requests a transcript: as a job if the server has jobs, and otherwise in one request. */
async function send(files, options, how) {
  if (await hasJobs(how)) {
    // The job's audio is needed only for the talkers' tracks.
    const method = options?.voices ? "studio" : "none";
    const { id, status } = await createJob(files, { ...how, options: { ...options, method, transcribe: true } });
    return { id, status };
  }
  how.onProgress("transcribe");
  const ask = (timed) => transcribeFiles(files, { ...how, options, timed });
  const lacksTimes = ({ code }) => /^(unsupported_by_recogniser|http_400|http_422)$/.test(code);
  const heard = await ask(true).catch((error) => (lacksTimes(error) ? ask(false) : Promise.reject(error)));
  if (typeof heard?.text !== "string") throw new Error("The recogniser gave no transcript. Try again.");
  return { status: "done", lines: linesOf(heard) };
}

/** Returns the lines of a server's transcript, with speakers A, B, … as talkers 0, 1, …. */
function linesOf({ text, segments = [{ text }] }) {
  const asLine = ({ start, end, text, speaker }) => ({ start, end, text: text.trim(), talker: speaker && speaker.charCodeAt(0) - 65 });
  return segments.map(asLine).filter((line) => line.text);
}

/** Fetches the lines of a job that has ended. The page then keeps them, instead of the server. */
export async function onTranscriptEnd(recording, transcript) {
  try {
    if (transcript.status === "done") transcript.lines = linesOf(await fetchTranscript(transcript.id, { key: state.key }));
  } catch (error) {
    if (isOutage(error)) return void (transcript.isChecked = false);
    transcript.problem = { code: error.code, detail: error.message };
  }
  if (transcript.status === "gone") return update(); // Another API key may still find the job.
  if (transcript.id !== recording.tracks?.id) jobs.remove(transcript);
  transcript.id = null;
  remember(recording);
}

export function cancelTranscript(recording) {
  if (!confirm("Stop making the transcript?")) return;
  dropJob(recording, recording.transcript);
  state.notice = "Cancelled.";
  remember(recording);
}

/** Saves lines as txt, srt or vtt. `kind` goes into the file's name. */
export function saveLines(recording, lines, kind, format) {
  const text = format === "txt" ? `${asText(recording, lines)}\n` : asSubtitles(recording, lines, format);
  saveFile(new Blob([text], { type: "text/plain" }), `${stemOf(recording)}-${kind}.${format}`);
}

/** Returns a line's text on one line, after its talker's name if it has a talker. */
function named(recording, { talker, text }) {
  return (talker === undefined ? text : `${nameOf(recording, talker)}: ${text}`).replace(/\s+/g, " ");
}

export const asText = (recording, lines) => lines.map((line) => named(recording, line)).join("\n");

function asSubtitles(recording, lines, format) {
  const isVtt = format === "vtt";
  const clock = (seconds) => new Date(Math.round(1000 * seconds)).toISOString().slice(11, 23).replace(".", isVtt ? "." : ",");
  const cues = lines.map((line, n) => {
    // Arrows and tags are disabled, so that names and words cannot be read as a cue's structure.
    // SRT has no escapes, so a word joiner is put after the character that opens a tag.
    const plain = named(recording, line).replaceAll("-->", "→");
    const words = isVtt ? plain.replaceAll("&", "&amp;").replaceAll("<", "&lt;") : plain.replace(/<(?=[a-z/])|\{(?=\\)/gi, "$&\u2060");
    return `${n + 1}\n${clock(line.start)} --> ${clock(line.end)}\n${words}\n\n`;
  });
  return (isVtt ? "WEBVTT\n\n" : "") + cues.join("");
}
