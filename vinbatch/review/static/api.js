// Requests to the server; app.py lists them. Addresses are relative, so they carry the link's token.

/** A failure that is meant for the operator. main.js shows those that nothing catches. */
export class ServerError extends Error {}

export const address = (name, query = {}) => `api/${name}?${new URLSearchParams(query)}`;

async function request(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new ServerError("The server does not answer. Is vinbatch review still running?");
  });
  if (response.ok) return response;
  const isJson = response.headers.get("content-type") === "application/json";
  throw new ServerError(isJson ? (await response.json()).error : await response.text());
}

export async function get(name, query) {
  return (await request(address(name, query))).json();
}

export async function post(name, body = {}) {
  const headers = { "Content-Type": "application/json" };
  return (await request(`api/${name}`, { method: "POST", headers, body: JSON.stringify(body) })).json();
}

export async function getImage(url) {
  return createImageBitmap(await (await request(url)).blob());
}
