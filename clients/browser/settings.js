// The form's settings, the server's options for them, and its messages in the form's words.

const NETWORKS = ["studio", "smif-net"];

export const usesStrength = ({ method }) => [...NETWORKS, "smif-beam"].includes(method);

export function liveOptions(settings) {
  const options = fileOptions(settings);
  const { mics, denoise, strength, voices, layout, auto_gain } = options;
  const method = options.method === "studio" ? "smif-net" : options.method; // Its live form.
  return { method, mics, denoise, strength, voices, layout, auto_gain };
}

export function fileOptions(settings) {
  return {
    method: settings.method,
    strength: usesStrength(settings) ? settings.strength : "",
    voices: settings.nearest ? "nearest" : "",
    auto_gain: settings.even || "",
    loudness: settings.loudness,
    format: settings.format,
    bypass: [settings.music ? "auto" : "", settings.bypass.trim()].filter(Boolean).join(",") || "none",
    mics: settings.mics.trim().replace(/[\s,]+/g, ","),
    layout: settings.layout,
    track: settings.track.trim(),
    denoise: settings.denoise || "",
    keep_channels: settings.channels || "",
  };
}

export const giveTheSame = (a, b) => JSON.stringify(fileOptions(a)) === JSON.stringify(fileOptions(b));

const OWN_WORDS = {
  unauthorized: "The API key is missing or wrong. Enter it, and enhance again.",
  clipped_output: "The result was too loud, and is clipped. Choose a “Loudness”.",
  sound_removed: "Music or applause was removed. Keep it below, or tick “Keep music and applause”.",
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
// An option's name is one that is given a value, or one that is no English word.
const OPTION = new RegExp(`\\b(${Object.keys(LABELS).join("|")})=('[^']*'|[\\w:,-]*\\w(?:\\.\\d+)?)|\\b(mics|keep_channels|bypass)\\b(?![.-]\\w)`, "g");

export function inOurWords({ code, message }) {
  return (
    OWN_WORDS[code] ??
    message.replace(OPTION, (_, name, value, bare) => {
      if (bare || name === "voices") return `“${LABELS[bare ?? name]}”`;
      return `“${LABELS[name]}: ${VALUES[value] ?? value.replaceAll("'", "").replace(/^auto,/, "")}”`;
    })
  );
}
