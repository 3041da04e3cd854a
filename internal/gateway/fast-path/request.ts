import type { IncomingHttpHeaders } from 'node:http';
import type { Socket } from 'node:net';

const MAX_HEAD_BYTES = 4096;
const END_OF_HEAD = Buffer.from('\r\n\r\n');
const PLAIN_HEAD = /^(?:GET|PUT|DELETE) \/v1\/[!-~]* HTTP\/1\.1\r\n(?:[A-Za-z\d-]+: [!-~](?:[ -~]*[!-~])?\r\n)+$/;
/** These headers change how a request is framed, or what happens to its connection. */
const UNSUPPORTED_HEADERS = new Set(['transfer-encoding', 'expect', 'upgrade', 'proxy-connection', 'set-cookie']);

/** A request that arrived complete, in a form whose meaning and length are unambiguous. */
export class FastRequest {
  private constructor(
    readonly socket: Socket,
    readonly method: string,
    readonly url: string,
    readonly headers: IncomingHttpHeaders,
    readonly body: Buffer,
  ) {}

  /**
   * Returns undefined unless `bytes` hold exactly one such request. It never rejects a request: node:http decides on
   * all others.
   */
  static read(bytes: Buffer, socket: Socket, maxHeaderBytes: number): FastRequest | undefined {
    const blankLine = bytes.indexOf(END_OF_HEAD) + 2;
    if (blankLine < 2 || blankLine > Math.min(MAX_HEAD_BYTES, maxHeaderBytes)) return undefined;
    const head = bytes.toString('latin1', 0, blankLine);
    if (!PLAIN_HEAD.test(head)) return undefined;
    const lineEnd = head.indexOf('\r');
    const headers = headersOf(head, lineEnd + 2);
    const body = bytes.subarray(blankLine + 2);
    if (!headers?.host || (headers['content-length'] ?? '0') !== String(body.length)) return undefined;
    if (headers.connection !== undefined && headers.connection.toLowerCase() !== 'keep-alive') return undefined;
    const space = head.indexOf(' ');
    // A slice of `head` would keep all of it in memory for as long as a key from the path is stored.
    const url = bytes.toString('latin1', space + 1, lineEnd - ' HTTP/1.1'.length);
    return new FastRequest(socket, head.slice(0, space), url, headers, body);
  }
}

function headersOf(head: string, start: number): IncomingHttpHeaders | undefined {
  const headers: IncomingHttpHeaders = {};
  for (let line = start; line < head.length; ) {
    const colon = head.indexOf(':', line);
    const end = head.indexOf('\r', colon);
    const name = head.slice(line, colon).toLowerCase();
    if (name in headers || UNSUPPORTED_HEADERS.has(name)) return undefined;
    headers[name] = head.slice(colon + 2, end);
    line = end + 2;
  }
  return headers;
}
