// Rewords the server's warnings and errors for a listener, naming the page's own controls.

const channelIn = (message) => message.match(/Channel (\d+)/)?.[1];

// The page's wording for each code. Null hides a warning that needs no action from a listener.
const OWN_WORDS = {
  unauthorized: () => "The API key is missing or wrong. Enter it, and try again.",
  separate_channels: (message) =>
    message.includes("ReSpeaker") ? "If this is from a ReSpeaker, enter 1,2,3,4 under “Microphones”." : null,
  channel_recovered: () => null,
  duplicate_channel: () => null,
  dead_channel: (message) => `Microphone ${channelIn(message)} was silent, so the others were used. Check its cable.`,
  noisy_channel: (message) => `Microphone ${channelIn(message)} only hissed or buzzed, so the others were used. Check its cable.`,
  silent_microphones: () => "The microphones that you chose are silent. Clear “Microphones”, or choose others.",
  corrupt_samples: () => "The recording had clicks, which were repaired.",
  non_finite_input: () => "Some of the recording was not sound, and was made silent.",
  clipped_input: () => "The recording was too loud, and that distortion cannot be undone. Record at a lower level next time.",
  clipped_output: () => "The result was too loud, and is distorted. Choose a “Loudness”.",
  loudness_not_reached: () => "The result could not be made as loud as you asked. Choose a lower “Loudness”.",
  sound_removed: () => "Music or applause was removed. Keep it below, or tick “Keep music and applause”.",
  bypass_past_end: () => "A span under “Leave untouched” starts after the recording has ended.",
  surround_sound: () => "This is surround sound, so the dialogue was taken from its centre.",
  inputs_realigned: () => "The files did not start at the same moment, so they were lined up.",
  clock_drift: () => "The files drifted apart, so they were brought back in step.",
  unequal_lengths: () => "The files differ in length. The result is as long as the longest.",
  tracks_mixed: () => "The file has several sound tracks, which were mixed. To use one, set “Sound track”.",
  timestamps_jump: () => "This looks like several files joined. All the sound is kept, but it may be out of step with the picture.",
  wrong_length_in_header: () => null,
  playback_unmatched: () => null,
  format_changed: () => "This kind of file cannot be written, so the result is the nearest that can. “Save as” has others.",
};
const LABELS = {
  bypass: "Leave untouched",
  format: "Save as",
  keep_channels: "Keep the channels",
  layout: "The channels are",
  loudness: "Loudness",
  method: "Method",
  mics: "Microphones",
  track: "Sound track",
  voices: "Remove voices in the background",
};
const VALUES = { array: "microphones in one room", separate: "one speaker each", surround: "surround sound" };
// This pattern finds options in a message: a name with a value, or a bare name that would not be
// read as an ordinary English word.
const OPTION = new RegExp(`\\b(${Object.keys(LABELS).join("|")})=('[^']*'|[\\w:,-]*\\w(?:\\.\\d+)?)|\\b(mics|keep_channels|bypass)\\b(?![.-]\\w)`, "g");

/** Returns the text to show for a warning or an error, or null if it is not to be shown. */
export function inOurWords({ code, message }) {
  if (Object.hasOwn(OWN_WORDS, code)) return OWN_WORDS[code](message);
  return message.replace(OPTION, (_, name, value, bare) => {
    if (bare || name === "voices") return `“${LABELS[bare ?? name]}”`;
    return `“${LABELS[name]}: ${VALUES[value] ?? value.replaceAll("'", "").replace(/^auto,/, "")}”`;
  });
}
