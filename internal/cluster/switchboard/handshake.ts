// The first three lines on a connection to the server port: a challenge, the caller's greeting, and the verdict.
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Socket } from 'node:net';
import type { Keyring } from '../../gossip/keyring.js';
import type { Channel } from '../run-directory.js';

const CHALLENGE = /^praetor 1 ([\da-f]{32})$/;
const MAX_LINE_BYTES = 512;

/** What opens one channel. */
export interface Lock {
  /** A caller must prove one of these, and this server proves the first. */
  readonly keys: readonly Uint8Array[];
  /** No proof is needed. */
  readonly open: boolean;
}

export const SHUT: Lock = { keys: [], open: false };

/** What the gossip key opens. */
export function lockOf({ keys, options }: Keyring): Lock {
  return { keys, open: keys.length === 0 || !options.verifyIncoming };
}

export interface Credentials {
  readonly id: string;
  readonly locks: Readonly<Record<Channel, Lock>>;
}

/** The caller's side. */
export async function greet(socket: Socket, channel: Channel, to: string, { id, locks }: Credentials): Promise<void> {
  const [, nonce] = CHALLENGE.exec(await readLine(socket)) ?? [];
  if (!nonce) throw new Error('it is not the server port of Praetor');
  const greeting = `${channel} ${id} ${to}`;
  const [key] = locks[channel].keys;
  socket.write(`${greeting} ${key ? proofOf(key, nonce, greeting).toString('hex') : '-'}\n`);
  const verdict = await readLine(socket);
  if (verdict !== 'ok') throw new Error(`it refused: ${verdict}`);
}

/** The listener's side. Resolves to the channel that the caller may use. */
export async function challenge(
  socket: Socket,
  credentials: () => Credentials,
  isServer: (id: string) => boolean,
): Promise<Channel> {
  const nonce = randomBytes(16).toString('hex');
  socket.write(`praetor 1 ${nonce}\n`);
  const [channel, from = '', to, proof = ''] = (await readLine(socket)).split(' ');
  const refuse = (reason: string): never => {
    socket.end(`${reason}\n`);
    throw new Error(reason);
  };
  if (channel !== 'raft' && channel !== 'rpc' && channel !== 'agent')
    return refuse('this port is for the agents of the cluster');
  const { id, locks } = credentials();
  const given = Buffer.from(proof, 'hex');
  const proves = (key: Uint8Array): boolean =>
    given.length === 32 && timingSafeEqual(given, proofOf(key, nonce, `${channel} ${from} ${to}`));
  // It has no key to check against until it has started, which is no fault of the caller's.
  if (!locks[channel].open && locks[channel].keys.length === 0) throw new Error('this server is not ready');
  if (!locks[channel].open && !locks[channel].keys.some(proves))
    refuse(`the caller lacks the ${channel === 'raft' ? "cluster's secret" : 'gossip key'}`);
  if (to !== id) refuse('another server has this address now');
  if (channel === 'rpc' && !isServer(from)) refuse('the caller is not a known server');
  socket.write('ok\n');
  return channel;
}

function proofOf(key: Uint8Array, nonce: string, greeting: string): Buffer {
  return createHmac('sha256', key).update(`praetor server port ${nonce} ${greeting}`).digest();
}

/** Leaves what follows the line to be read. */
function readLine(socket: Socket): Promise<string> {
  return new Promise((resolve, reject) => {
    let held = Buffer.alloc(0);
    const stop = (): void => void socket.off('readable', read).off('close', closed).off('end', closed);
    const closed = (): void => {
      stop();
      reject(socket.errored ?? new Error('it hung up'));
    };
    const read = (): void => {
      held = Buffer.concat([held, socket.read() ?? Buffer.alloc(0)]);
      const end = held.indexOf('\n');
      if (end < 0 && held.length <= MAX_LINE_BYTES) return;
      stop();
      if (end < 0) return reject(new Error('its line is too long'));
      if (end + 1 < held.length) socket.unshift(held.subarray(end + 1));
      resolve(held.toString('latin1', 0, end));
    };
    if (socket.destroyed) closed();
    else socket.on('readable', read).once('close', closed).once('end', closed);
  });
}
