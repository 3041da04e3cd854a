// The handshake on the server port. It is four lines, inside TLS if that is used: the caller's hello, the listener's
// challenge, the caller's proof, and the listener's result.
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Socket } from 'node:net';
import type { Keyring } from '../../gossip/keyring.js';
import { quote } from '../../lib/errors.js';
import { CHANNELS, type Channel } from '../run-directory.js';
import type { PortRules } from './rules.js';

const HELLO = 'praetor 1';
const CHALLENGE = /^praetor 1 ([\da-f]{32})$/;
const MAX_LINE_BYTES = 512;

/** The keys that authenticate one channel. */
interface ChannelKeys {
  /** A caller must prove that it has one of these. When this server calls, it uses the first. */
  readonly keys: readonly Uint8Array[];
  /** No proof is needed. */
  readonly open: boolean;
}

const NO_KEYS: ChannelKeys = { keys: [], open: false };

/**
 * Authenticates a channel by the gossip keys of these pools. It refuses every caller until the first keyring is loaded.
 */
export function channelKeysOf(...keyrings: readonly Keyring[]): ChannelKeys {
  const [first] = keyrings;
  if (!first?.isLoaded) return NO_KEYS;
  // The keys are copied, because sending a Buffer to another thread would send its whole allocation pool.
  const all = keyrings.flatMap((keyring) => keyring.keys.map((key) => new Uint8Array(key)));
  return { keys: all, open: first.keys.length === 0 || !first.options.verifyIncoming };
}

export interface Credentials {
  readonly id: string;
  /** A channel without an entry refuses every caller. */
  readonly channelKeys: { readonly [channel in Channel]?: ChannelKeys };
  readonly rules: PortRules;
}

/** The caller is at fault, and is told why. */
export class HandshakeError extends Error {}

/** The caller's side. */
export async function greet(
  socket: Socket,
  channel: Channel,
  to: string,
  { id, channelKeys }: Credentials,
): Promise<void> {
  await writeLine(socket, HELLO);
  const answer = await readLine(socket);
  const [, nonce] = CHALLENGE.exec(answer) ?? [];
  if (!nonce) throw new Error(`it refused, or is not the server port of Praetor: ${quote(answer)}`);
  const greeting = `${channel} ${id} ${to}`;
  const key = channelKeys[channel]?.keys[0];
  await writeLine(socket, `${greeting} ${key ? proofOf(key, nonce, greeting).toString('hex') : '-'}`);
  const verdict = await readLine(socket);
  if (verdict !== 'ok') throw new Error(`it refused: ${verdict}`);
}

/**
 * The listener's side. Resolves to the channel that the caller may use. `objection` returns a reason to refuse a
 * channel.
 */
export async function challenge(
  socket: Socket,
  credentials: () => Credentials,
  objection: (channel: Channel, from: string) => string | undefined,
): Promise<Channel> {
  const stranger = 'this port is for the agents of the cluster';
  if ((await readLine(socket)) !== HELLO) throw new HandshakeError(stranger);
  const nonce = randomBytes(16).toString('hex');
  await writeLine(socket, `${HELLO} ${nonce}`);
  const [named, from = '', to, proof = ''] = (await readLine(socket)).split(' ');
  const channel = CHANNELS.find((each) => each === named);
  if (!channel) throw new HandshakeError(stranger);
  const reason = objection(channel, from);
  if (reason) throw new HandshakeError(reason);
  const { id, channelKeys } = credentials();
  const { keys, open } = channelKeys[channel] ?? NO_KEYS;
  const given = Buffer.from(proof, 'hex');
  const proves = (key: Uint8Array): boolean =>
    given.length === 32 && timingSafeEqual(given, proofOf(key, nonce, `${channel} ${from} ${to}`));
  // The server has no keys until it has started. That is not the caller's fault, so it is not a `HandshakeError`.
  if (!open && keys.length === 0) throw new Error('this server is not ready');
  if (!open && !keys.some(proves))
    throw new HandshakeError(`the caller lacks the ${channel === 'raft' ? "cluster's secret" : 'gossip key'}`);
  if (to !== id) throw new HandshakeError('another server has this address now');
  await writeLine(socket, 'ok');
  return channel;
}

function proofOf(key: Uint8Array, nonce: string, greeting: string): Buffer {
  return createHmac('sha256', key).update(`praetor server port ${nonce} ${greeting}`).digest();
}

/** Node.js aborts if HTTP/2 takes over a connection on which a write is still under way. */
function writeLine(socket: Socket, line: string): Promise<void> {
  return new Promise((resolve, reject) => socket.write(`${line}\n`, (error) => (error ? reject(error) : resolve())));
}

/** Leaves what follows the line to be read. */
export function readLine(socket: Socket): Promise<string> {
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
