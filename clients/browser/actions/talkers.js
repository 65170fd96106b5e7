// Finds who spoke, with a job that gives each talker a track, and keeps the user's names for them.

import { channelOf } from "../audio/sound.js";
import { createJob } from "../dereverb.js";
import { remember, stemOf } from "../model/recordings.js";
import { inputOptions } from "../model/settings.js";
import { clearMessages } from "../model/state.js";
import * as jobs from "./jobs.js";
import { fetchFile, hasFilesFor, saveFile } from "./work.js";

export const usualName = (talker) => `Speaker ${String.fromCharCode(65 + talker)}`;
export const nameOf = ({ talkerNames }, talker) => talkerNames[talker]?.trim() || usualName(talker);

/** Says whether the shown result came from an array or a call, and from a server that has jobs. */
export function canTellApart({ opened }) {
  const { mics = [], layout, warnings = [] } = opened?.version.report ?? {};
  const copies = warnings.filter(({ code }) => code === "duplicate_channel").length;
  return mics.length - copies > 1 && layout !== "surround";
}

/** Returns the server's options for a job that gives each talker a track. */
export function tracksOptions({ opened, settings }) {
  return { ...inputOptions(opened?.version.settings ?? settings), voices: "each", output_encoding: "linear16" };
}

/** Starts a job that separates the recording's talkers. */
export async function tellApart(recording) {
  if (recording.upload || !hasFilesFor(tellApart, recording)) return;
  clearMessages();
  const { files } = recording;
  const job = await jobs.upload(recording, files, (how) => createJob(files, { ...how, options: tracksOptions(recording) }));
  if (!job) return;
  recording.tracks = { id: job.id, status: job.status };
  remember(recording);
}

/** Deletes a job, and forgets the tracks and the transcript that it was making. One job may make both. */
export function dropJob(recording, job) {
  jobs.remove(job);
  if (recording.tracks?.id === job.id) recording.tracks = null;
  if (recording.transcript?.id === job.id) recording.transcript = null;
}

export function cancelTracks(recording) {
  if (!confirm("Stop finding who spoke?")) return;
  dropJob(recording, recording.tracks);
  remember(recording);
}

export function rename(recording, talker, name) {
  recording.talkerNames = Object.assign([...recording.talkerNames], { [talker]: name });
  remember(recording);
}

/** Resolves with a talker's track as a mono WAV, or with null if it cannot be fetched. */
export async function trackOf(recording, talker) {
  clearMessages();
  return (await fetchFile(recording, recording.tracks)) ? channelOf(recording.tracks.file, talker) : null;
}

export async function saveTrack(recording, talker) {
  const track = await trackOf(recording, talker);
  if (track) saveFile(track, `${stemOf(recording)}-${nameOf(recording, talker)}.wav`);
}
