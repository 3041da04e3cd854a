import { Agent } from 'node:http';
import { httpClient } from '../support/http.js';

const REQUEST_TIMEOUT_MS = 3000;

// This takes a fraction of the processor time that fetch does, and the servers under test share the processor.
const agent = new Agent({ keepAlive: true });

/** A request to a server's /v1. Resolves to nothing if no answer came in time. */
export function send(server, method, path, body) {
  return httpClient(server.url, { agent, signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) })
    .send(method, `/v1/${path}`, body)
    .then(({ status, text }) => ({ status, text }))
    .catch(() => undefined);
}
