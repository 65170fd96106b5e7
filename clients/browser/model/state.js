// Holds the page's state. Actions change it and call `update`, and the views are drawn from it.

export const state = {
  key: "",
  recordings: [], // The recordings, newest first. recordings.js describes their fields.
  current: null, // The recording that is shown. The form shows and changes its settings.
  draft: {}, // The form's settings while no recording is shown.
  live: null, // The LiveSession, while there is one.
  deletions: [], // The ids of jobs that the server has yet to be told to delete.
  hasRecogniser: false,
  isOffline: false,
  notice: "",
  error: null, // An error that belongs to no recording, such as a wrong key.
};

const listeners = [];

export function onChange(listener) {
  listeners.push(listener);
}

/** Applies any changes to the state, and calls every listener. */
export function update(changes = {}) {
  Object.assign(state, changes);
  for (const listener of listeners) listener(state);
}

/** Clears the error and the notice, which are out of date once the user starts something new. */
export function clearMessages() {
  if (state.current) state.current.error = null;
  update({ error: null, notice: "" });
}

/** Returns the result of `action`, or null if it throws, as when the browser refuses storage. */
export function stored(action) {
  try {
    return action();
  } catch {
    return null;
  }
}
