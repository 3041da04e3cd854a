import { once } from 'node:events';
import { get } from 'node:http';
import { waitFor } from '../../sdk/testing.js';

/** Reads server-sent events until the test ends. `next` resolves to the first that it has not given yet. */
export async function streamFor(t, url, path, headers = {}) {
  const request = get(url, { path, headers, agent: false });
  const [response] = await once(request, 'response');
  const stream = { status: response.statusCode, headers: response.headers, events: [], bytes: 0, hasEnded: false };
  let [text, taken] = ['', 0];
  response.setEncoding('utf8').on('data', (chunk) => {
    stream.bytes += Buffer.byteLength(chunk);
    const blocks = (text + chunk).split('\n\n');
    text = blocks.pop();
    for (const block of blocks) {
      const field = (name) => new RegExp(`^${name}: (.*)`, 'm').exec(block)?.[1];
      stream.events.push({ name: field('event'), id: field('id'), data: JSON.parse(field('data')) });
    }
  });
  response.on('error', () => {}).on('close', () => Object.assign(stream, { hasEnded: true }));
  const close = () => request.destroy();
  t.teardown(close);
  const next = () => waitFor(() => taken < stream.events.length && stream.events[taken++]);
  return Object.assign(stream, { next, close });
}
