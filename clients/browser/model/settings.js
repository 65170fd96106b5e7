// Defines the form's settings, and turns them into the server's options.

// With the defaults, the page asks only for the input's own format, and so matches the command.
export const DEFAULTS = {
  even: false, music: true, nearest: false, loudness: "", format: "same", strength: "1", bypass: "",
  channels: false, layout: "", mics: "", track: "", method: "", denoise: false,
};
export const CHANGEABLE_LIVE = ["even", "strength"];
// These settings belong to one recording. The others are preferences, and carry over to the next.
const ITS_OWN = ["format", "music", "channels", "layout", "mics", "track"];
const NETWORKS = ["", "studio", "smif-net"]; // With no method, one channel gets a network.

export const settingsShown = ({ current, draft }) => current?.settings ?? draft;
export const usesStrength = ({ method }) => [...NETWORKS, "smif-beam"].includes(method);
/** Says whether two sets of settings give the same options for a file. */
export const giveTheSame = (a, b) => JSON.stringify(fileOptions(a)) === JSON.stringify(fileOptions(b));

/**
 * Returns the settings for a new recording.
 *
 * A setting in ITS_OWN is reset, unless it was changed and not yet used: the user then meant it for
 * the new recording.
 */
export function settingsForNext({ current, draft }) {
  if (!current) return draft;
  const used = current.versions.map(({ settings }) => settings);
  const reset = ITS_OWN.filter((name) => used.some((each) => each[name] === current.settings[name]));
  return { ...current.settings, bypass: "", ...Object.fromEntries(reset.map((name) => [name, DEFAULTS[name]])) };
}

/** Returns the server's options for enhancing a file. An empty string leaves an option out. */
export function fileOptions(settings) {
  const spans = settings.bypass.trim();
  const isAutoByDefault = !spans && NETWORKS.includes(settings.method);
  return {
    ...inputOptions(settings),
    method: settings.method || (settings.nearest ? "studio" : ""),
    strength: usesStrength(settings) ? settings.strength : "",
    voices: settings.nearest ? "nearest" : "",
    auto_gain: settings.even || "",
    loudness: settings.loudness,
    format: settings.format,
    bypass: settings.music ? (isAutoByDefault ? "" : `auto,${spans}`.replace(/,$/, "")) : spans || "none",
    denoise: settings.denoise || "",
    keep_channels: settings.channels || "",
  };
}

/** Returns the options that say what the input is. */
export function inputOptions({ mics, layout, track }) {
  return { mics: mics.trim().replace(/[\s,]+/g, ","), layout, track: track.trim() };
}

/** Returns the server's options for a live stream, in which smif-net replaces studio. */
export function liveOptions(settings) {
  const { method, mics, denoise, strength, voices, layout, auto_gain } = fileOptions(settings);
  return { method: method === "studio" ? "smif-net" : method, mics, denoise, strength, voices, layout, auto_gain };
}

/** Returns a few words for each setting that is not at its default. */
export function differences(settings) {
  const words = {
    even: "even voices",
    music: "music not looked for",
    nearest: "no background voices",
    loudness: `${settings.loudness.replace("-", "−")} LUFS`,
    strength: `strength ${Math.round(100 * settings.strength)}%`,
    bypass: `${settings.bypass} untouched`,
    channels: "channels kept",
    layout: `${settings.layout} channels`,
    mics: `microphones ${settings.mics}`,
    track: `track ${settings.track}`,
    method: settings.method,
    denoise: "steady noise suppressed",
  };
  return Object.keys(words).filter((name) => settings[name] !== DEFAULTS[name]).map((name) => words[name]);
}
