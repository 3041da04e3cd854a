import { STATUS_CODES } from 'node:http';

const MAX_REDIRECTS = 10;

/** A request to a URL that a user chose. */
export interface HttpCall {
  readonly url: string;
  readonly method: string;
  /** Those that `headers` do not replace. */
  readonly defaultHeaders: Readonly<Record<string, string>>;
  readonly headers: Readonly<Record<string, readonly string[]>>;
  readonly body: string;
  readonly followsRedirects: boolean;
  readonly skipsVerifying: boolean;
  readonly serverName?: string;
}

/** Makes the call over a connection of its own, and hands on the answer's body as it comes. */
export async function callUrl(
  call: HttpCall,
  onBody: (chunk: Uint8Array) => void,
  signal: AbortSignal,
): Promise<{ status: number; reason: string }> {
  if (!URL.canParse(call.url) || !/^https?:/i.test(call.url))
    throw new Error('that is not a URL that starts with http:// or https://');
  const url = new URL(call.url);
  // Most agents never make a call, and this takes a while to load.
  const { Agent, interceptors, request } = await import('undici');
  const tls = { rejectUnauthorized: !call.skipsVerifying, ...(call.serverName && { servername: call.serverName }) };
  // The signal is the one time limit.
  const agent = new Agent({
    connect: { ...tls, timeout: 0, signal },
    headersTimeout: 0,
    bodyTimeout: 0,
    pipelining: 0,
  });
  try {
    const dispatcher = agent.compose(
      interceptors.redirect({ maxRedirections: call.followsRedirects ? MAX_REDIRECTS : 0 }),
    );
    const options = {
      method: call.method,
      headers: headersOf(call, url),
      body: call.body || undefined,
      signal,
      dispatcher,
    };
    const { statusCode, body } = await request(url, options);
    for await (const chunk of body) onBody(chunk);
    return { status: statusCode, reason: STATUS_CODES[statusCode] ?? '' };
  } finally {
    await agent.destroy();
  }
}

/** Names and values by turns. */
function headersOf({ defaultHeaders, headers }: HttpCall, { username, password }: URL): string[] {
  const credentials = Buffer.from(decodeURIComponent(`${username}:${password}`)).toString('base64');
  const defaults = Object.entries({
    ...defaultHeaders,
    ...((username || password) && { Authorization: `Basic ${credentials}` }),
  });
  const given = Object.entries(headers);
  return [
    ...defaults.filter(([name]) => !given.some(([other]) => other.toLowerCase() === name.toLowerCase())).flat(),
    ...given.flatMap(([name, values]) => values.flatMap((value) => [name, value])),
  ];
}
