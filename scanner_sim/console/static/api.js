// Requests to the console's own server. A refusal becomes an Error with the `field` at fault.

async function request(path, options) {
  let response;
  try {
    response = await fetch(`api/${path}`, options);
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
  const headers = { "Content-Type": "application/json" };
  return (await request(path, { method: "POST", headers, body: JSON.stringify(body) })).json();
}

export async function getPicture(path) {
  const response = await request(path);
  const [height, width] = response.headers.get("X-Shape").split(",").map(Number);
  return { width, height, values: new Float32Array(await response.arrayBuffer()) };
}
