import { thisMachine } from '../../config/addresses.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { joinHostPort, splitHostPort } from '../../lib/net/address.js';

/** HOST:PORT, :PORT or PORT. The host may be an address template. */
export function addressIn(given: string, defaultHost: string): { host: string; port: number } {
  const text = given.includes('{{') ? thisMachine.expand(given) : given;
  const bare = /^:?(\d+)$/.exec(text)?.[1];
  const address = orInvalid(quote(text), () => splitHostPort(bare ? joinHostPort(defaultHost, Number(bare)) : text, 0));
  if (address.port === 0) throw invalid(`${quote(text)} needs a port`);
  return address;
}
