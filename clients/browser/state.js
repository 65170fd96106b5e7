// All that the page knows. Actions change it with `update`, and the view is drawn from it.

export const state = {
  input: [], // The files that were chosen last, or the microphone's recording.
  settings: {}, // As the form has them.
  key: "",
  upload: null, // {names, progress, stage, stop}, until the server has the files.
  jobs: [], // Newest first. See jobs.js.
  current: null, // The job that the stage follows.
  result: null, // The last that was opened: {job, file, name, player, sounds}.
  fetching: null, // The share of a result that has come, while it does.
  live: null, // {phase, description, warnings, stop}, while the microphone is in use.
  captions: null, // {final, interim}
  transcript: null, // {isBusy, after, before, error}
  hasRecogniser: false,
  isOffline: false,
  notice: "",
  error: null,
};

const listeners = [];

export function onChange(listener) {
  listeners.push(listener);
}

export function update(changes = {}) {
  Object.assign(state, changes);
  for (const listener of listeners) listener(state);
}

/** A browser may refuse to store anything, and the page then forgets on a reload. */
export function stored(action) {
  try {
    return action();
  } catch {
    return null;
  }
}
