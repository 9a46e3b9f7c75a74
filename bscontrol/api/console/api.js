// The service's REST API and event stream. The token travels only in a header.

const TOKEN_KEY = "bscontrol.token";

/** A refusal, with the `detail` of its problem document. Status 0: no answer came. */
export class Problem extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

let token = tabStorage((storage) => storage.getItem(TOKEN_KEY)) ?? "";
let changes = 0;

export const hasToken = () => token !== "";

export function setToken(value) {
  token = value;
  tabStorage((storage) => storage.setItem(TOKEN_KEY, value));
}

/** Grows as each change starts and ends, so that a reader can tell if its answer is out of date. */
export const changeCount = () => changes;

export function cellPath(...parts) {
  const dots = parts.find((part) => part === "." || part === "..");
  if (dots) throw new Problem(400, `a browser cannot put the name “${dots}” in an address`);
  return `v1/cells/${parts.map(encodeURIComponent).join("/")}`;
}

export async function get(path, signal) {
  return (await send(path, { signal })).json();
}

/** Null for what does not exist. */
export async function find(path, signal) {
  try {
    return await get(path, signal);
  } catch (error) {
    if (error.status === 404) return null;
    throw error;
  }
}

export async function change(method, path, body) {
  changes += 1;
  try {
    const response = await send(path, { method, body: JSON.stringify(body) });
    return response.status === 204 ? null : await response.json();
  } finally {
    changes += 1;
  }
}

/** Resolves once subscribed. Each batch is what one read held: a keep-alive gives an empty one. */
export async function subscribe(cell, signal) {
  const response = await send(`v1/events?cell=${encodeURIComponent(cell)}`, { signal });
  return batches(response.body.pipeThrough(new TextDecoderStream()).getReader());
}

async function* batches(reader) {
  let unfinished = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (unfinished + read.value).split("\n");
    unfinished = lines.pop();
    yield lines.filter((line) => line.startsWith("data:")).map((line) => JSON.parse(line.slice(5)));
  }
}

async function send(path, options) {
  const headers = {};
  if (token) headers.Authorization = `Bearer ${token}`;
  if (options.body) headers["Content-Type"] = "application/json";
  const response = await fetch(path, { ...options, headers, cache: "no-store" }).catch(() => {
    throw new Problem(0, "the service does not answer");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => null);
  throw new Problem(response.status, problem?.detail ?? `the service answered ${response.status}`);
}

function tabStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null; // the browser blocks site data, so the token lasts until a reload
  }
}
