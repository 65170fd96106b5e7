// A client for the dereverb service. It stands alone: import it from a server, or copy it.

export class DereverbError extends Error {
  constructor(code, message) {
    super(message);
    this.name = "DereverbError";
    this.code = code;
  }
}

const HOME = new URL("..", import.meta.url);
const MOST_UNSENT_SECONDS = 10;
const OUTAGE_MILLISECONDS = 120_000; // A job outlives a restart of the server, so it is waited for.

function address(server, route, query) {
  const url = new URL(route, String(server).replace(/\/?$/, "/"));
  for (const [name, value] of Object.entries(query)) {
    const isSpans = Array.isArray(value) && value.some(Array.isArray);
    const text = isSpans ? value.map((span) => span.join("-").replace("Infinity", "")) : value;
    if (value !== undefined && value !== "") url.searchParams.set(name, text);
  }
  return url;
}

const asBytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));

// A subprotocol may not hold "/" or "=", as a base64 key does, nor much else.
function asSubprotocol(key) {
  if (/^[\w.+~-]+$/.test(key) && key !== "token") return key;
  return `base64url.${btoa(asBytes(key)).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "")}`;
}

/**
 * Open a live stream, and resolve when the server is ready.
 *
 * `send` takes an interleaved Float32Array, and `onAudio` is given mono ones. `closed` resolves
 * with the server's Metadata after `close()` or a drain, and rejects with a DereverbError.
 */
export function openStream({
  server = HOME, key, sampleRate, channels, options = {}, onAudio, onWarning, onDraining,
}) {
  const query = { ...options, sample_rate: sampleRate, channels, encoding: "float32" };
  const url = address(server, "v1/stream", { ...query, output_encoding: "float32" });
  url.protocol = url.protocol.replace("http", "ws");

  return new Promise((opened, refused) => {
    const socket = new WebSocket(url, key ? ["token", asSubprotocol(key)] : []);
    socket.binaryType = "arraybuffer";
    const isOpen = () => socket.readyState === WebSocket.OPEN;
    const control = (type) => isOpen() && socket.send(JSON.stringify({ type }));
    const keepAlive = setInterval(control, 5000, "KeepAlive");
    let metadata;
    // A browser does not say why a handshake was refused.
    let failure = new DereverbError(
      "unreachable", "Could not connect. Check the API key, and that the server is up and has room.",
    );

    const closed = new Promise((resolve, reject) => {
      socket.onclose = () => {
        clearInterval(keepAlive);
        if (metadata) resolve(metadata);
        else reject(failure);
      };
    });
    closed.catch(refused);

    function send(samples) {
      if (socket.bufferedAmount > MOST_UNSENT_SECONDS * sampleRate * channels * 4) {
        failure = new DereverbError("too_slow", "The connection cannot keep up. Send less audio.");
        socket.close();
      }
      if (isOpen()) socket.send(samples);
    }

    socket.onmessage = ({ data }) => {
      if (typeof data !== "string") return onAudio?.(new Float32Array(data));
      const message = JSON.parse(data);
      if (message.type === "Ready") {
        failure = new DereverbError("unreachable", "The connection was lost. Start again.");
        opened({
          ready: message,
          closed,
          send,
          finalize: () => control("Finalize"),
          reset: () => control("Reset"),
          close: () => (control("CloseStream"), closed),
        });
      } else if (message.type === "Warning") onWarning?.(message);
      else if (message.type === "Draining") onDraining?.(message);
      else if (message.type === "Metadata") metadata = message;
      else if (message.type === "Error") failure = new DereverbError(message.code, message.message);
    };
  });
}

/**
 * Upload a recording, or one file per microphone. Resolves with `{audio, method, layout, warnings}`.
 *
 * `onProgress` is given "upload", "enhance" or "download", and the fraction done if it is known.
 * A long file becomes a job if the server has jobs, unless `asJob` says otherwise. `onJob` is then
 * given its id, which `followJob` takes after a reload.
 */
export function enhanceFiles(files, { server = HOME, key, options = {}, onProgress, signal, asJob, onJob } = {}) {
  const how = { server, key, onProgress, signal };
  return Promise.resolve((asJob ?? [...files].some(isLong)) && hasJobs(how)).then(async (isJob) => {
    const url = address(server, isJob ? "v1/jobs" : "v1/dereverb", options);
    const request = await send("POST", url, asForm(files), { ...how, isQuiet: isJob });
    if (!isJob) return asResult(request);
    const { id } = JSON.parse(await request.response.text());
    onJob?.(id);
    return followJob(id, how);
  });
}

/** Wait for a job, and resolve as `enhanceFiles` does. At the end, or on `signal`, it is deleted. */
export function followJob(id, { server = HOME, key, onProgress, signal } = {}) {
  const url = (rest = "") => address(server, `v1/jobs/${encodeURIComponent(id)}${rest}`, {});
  const remove = () => send("DELETE", url(), null, { key }).catch(() => {});

  async function follow() {
    for (let pause = 100; ; pause = Math.min(1.3 * pause, 1000)) {
      const { response } = await throughOutages(() => send("GET", url(), null, { key, signal }));
      const { status, progress, error } = JSON.parse(await response.text());
      if (status === "failed") throw new DereverbError(error.code, error.detail);
      if (status === "done") break;
      onProgress?.("enhance", status === "running" ? progress : undefined);
      await sleep(pause);
    }
    return asResult(await throughOutages(() => send("GET", url("/result"), null, { key, onProgress, signal })));
  }

  return follow().then(
    (result) => remove().then(() => result),
    async (error) => {
      // After an outage, it can still be followed later.
      if (signal?.aborted || (error instanceof DereverbError && !isOutage(error))) await remove();
      throw error;
    },
  );
}

/** Enhance and transcribe a recording. Resolves with `{text}`. */
export function transcribeFiles(files, { server = HOME, key, options = {}, model = "whisper-1", signal } = {}) {
  const url = address(server, "v1/audio/transcriptions", options);
  return send("POST", url, asForm(files, { model }), { key, signal }).then(({ response }) => response.text()).then(JSON.parse);
}

/** The names of the recogniser's models. There are none if the server has no recogniser. */
export function listModels({ server = HOME, key, signal } = {}) {
  const headers = key ? { Authorization: `Bearer ${asBytes(key)}` } : {};
  return fetch(address(server, "v1/models", {}), { headers, signal })
    .then((reply) => reply.json())
    .then(({ data = [] }) => data.map(({ id }) => id));
}

// Either size may hold a minute of speech.
const isLong = ({ name = "", size }) => size > (/\.wav$/i.test(name) ? 2_000_000 : 250_000);
const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const isOutage = (error) => /^(unreachable|draining|server_busy|job_elsewhere|http_50[234])$/.test(error?.code);

function hasJobs({ server, key, signal }) {
  return send("GET", address(server, "v1/jobs", {}), null, { key, signal }).then(
    () => true,
    (error) => /^(not_found|no_jobs|http_40[45])$/.test(error?.code) ? false : Promise.reject(error),
  );
}

async function throughOutages(attempt) {
  for (const began = Date.now(); ; await sleep(1000)) {
    try {
      return await attempt();
    } catch (error) {
      if (!isOutage(error) || Date.now() > began + OUTAGE_MILLISECONDS) throw error;
    }
  }
}

function asForm(files, fields = {}) {
  const form = new FormData();
  for (const file of files) form.append("file", file);
  for (const [name, value] of Object.entries(fields)) form.append(name, value);
  return form;
}

const asResult = (request) => ({
  audio: request.response,
  method: request.getResponseHeader("X-Dereverb-Method"),
  layout: request.getResponseHeader("X-Dereverb-Layout"),
  warnings: JSON.parse(request.getResponseHeader("X-Dereverb-Warnings") ?? "[]"),
});

// With `isQuiet`, the reply is not the result, and its download is not reported.
function send(verb, url, form, { key, onProgress, signal, isQuiet }) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const request = new XMLHttpRequest(); // fetch does not report the progress of an upload.
    const abort = () => request.abort();
    request.open(verb, url);
    request.responseType = "blob";
    if (key) request.setRequestHeader("Authorization", `Bearer ${asBytes(key)}`);
    if (form) {
      request.upload.onprogress = (event) => onProgress?.("upload", event.loaded / event.total);
      request.upload.onload = () => onProgress?.("enhance");
    }
    if (!isQuiet) request.onprogress = (event) => onProgress?.("download", event.loaded / event.total);
    request.onabort = () => reject(signal?.reason);
    request.onerror = () =>
      reject(new DereverbError("unreachable", "Could not reach the server. Check that it is up."));
    request.onload = () => (request.status < 300 ? resolve(request) : problem(request).then(reject));
    request.onloadend = () => signal?.removeEventListener("abort", abort);
    signal?.addEventListener("abort", abort);
    request.send(form);
  });
}

async function problem({ status, response }) {
  try {
    const { code, detail } = JSON.parse(await response.text());
    return new DereverbError(code, detail);
  } catch {
    return new DereverbError(`http_${status}`, `The server answered ${status}. Try again.`);
  }
}
