// Requests to the console's own server. A refusal becomes an Error with the `field` at fault.

import { element } from "./dom.js";
import { recall, store } from "./storage.js";

const KEEP_DOWNLOAD_MS = 60_000;
const given = new URLSearchParams(location.search).get("token");
// The token is removed from the address bar, so that screenshots do not show it.
if (given && store("token", given)) history.replaceState(null, "", location.pathname);
const token = given ?? recall("token") ?? "";

async function request(path, options = {}) {
  const headers = { Authorization: `token ${encodeURIComponent(token)}` };
  let response;
  try {
    response = await fetch(`api/${path}`, { ...options, headers });
  } catch {
    throw new Error("the console's server does not answer; is scanner-sim console still running?");
  }
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({ message: `the console answered ${response.status}` }));
  throw Object.assign(new Error(refusal.message), { field: refusal.field });
}

export async function get(path) {
  return (await request(path)).json();
}

export async function post(path, body = {}) {
  return (await request(path, { method: "POST", body: JSON.stringify(body) })).json();
}

// Takes a File, or a folder as files.js packs it. Returns the names of all uploads.
export async function upload(file) {
  const path = `files/${encodeURIComponent(file.name)}${file.isFolder ? "?folder" : ""}`;
  return (await (await request(path, { method: "PUT", body: file })).json()).files;
}

// Through a request of the page's own, since a browser hides why a link's download failed.
export async function download(path) {
  const response = await request(path);
  const [, name] = /filename="(.*)"/.exec(response.headers.get("Content-Disposition"));
  const href = URL.createObjectURL(await response.blob());
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), KEEP_DOWNLOAD_MS);
}

export async function getPicture(path) {
  const response = await request(path);
  const [height, width] = response.headers.get("X-Shape").split(",").map(Number);
  return { width, height, values: new Float32Array(await response.arrayBuffer()) };
}
