// The datagrams of Consul's gossip. Each message is a byte for its type, and then a MessagePack map.
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { decode, encode } from '@msgpack/msgpack';
import { unpackLzw } from '../../lib/text/lzw.js';
import { cipherFor, type Keyring } from '../keyring.js';

export const TYPES = { ping: 0, indirectPing: 1, ack: 2, suspect: 3, alive: 4, dead: 5, user: 8, nack: 11 } as const;
const WRAPPERS = { compound: 7, compressed: 9, checksummed: 12 };
const DEEPEST = 4;
const MAX_UNPACKED_BYTES = 2 ** 16;
const BOUNDS = { rawStrings: true, maxArrayLength: 64, maxMapLength: 64 };
/** The first byte of an encrypted datagram. A nonce, the ciphertext and its tag follow. */
const ENCRYPTED = 1;
const [NONCE_BYTES, TAG_BYTES] = [12, 16];

type Keys = Pick<Keyring, 'keys' | 'options'>;

/** The fields that Praetor reads. Those that a type of message lacks are zero. */
export interface Fields {
  readonly sequence: number;
  readonly incarnation: number;
  readonly node: string;
  readonly target: { readonly address: Uint8Array; readonly port: number };
  readonly wantsNack: boolean;
}

export function messageOf(type: keyof typeof TYPES, fields: Readonly<Record<string, unknown>>): Buffer {
  return Buffer.concat([Buffer.of(TYPES[type]), encode(fields)]);
}

export function fieldsOf(message: Uint8Array): Fields {
  const { SeqNo, Incarnation, Node, Target, Port, Nack } = mapIn(message);
  const bytes = (value: unknown): Uint8Array => (value instanceof Uint8Array ? value : new Uint8Array());
  const whole = (value: unknown): number => (typeof value === 'number' ? value >>> 0 : 0);
  return {
    sequence: whole(SeqNo),
    incarnation: whole(Incarnation),
    node: Buffer.from(bytes(Node)).toString(),
    target: { address: bytes(Target), port: whole(Port) & 0xffff },
    wantsNack: Nack === true,
  };
}

export function seal(message: Uint8Array, { keys: [key], options }: Keys): Uint8Array {
  if (!key || !options.verifyOutgoing) return message;
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv(cipherFor(key), key, nonce);
  return Buffer.concat([Buffer.of(ENCRYPTED), nonce, cipher.update(message), cipher.final(), cipher.getAuthTag()]);
}

/** It throws if the datagram is not Consul's, or no key decrypts it. */
export function messagesIn(datagram: Buffer, keyring: Keys): Buffer[] {
  return unwrapped(decrypted(datagram, keyring), 0, { bytes: MAX_UNPACKED_BYTES });
}

function decrypted(datagram: Buffer, { keys, options }: Keys): Buffer {
  for (const key of datagram[0] === ENCRYPTED && datagram.length > 1 + NONCE_BYTES + TAG_BYTES ? keys : []) {
    const decipher = createDecipheriv(cipherFor(key), key, datagram.subarray(1, 1 + NONCE_BYTES));
    decipher.setAuthTag(datagram.subarray(-TAG_BYTES));
    try {
      return Buffer.concat([decipher.update(datagram.subarray(1 + NONCE_BYTES, -TAG_BYTES)), decipher.final()]);
    } catch {
      // Another key may fit.
    }
  }
  if (keys.length > 0 && options.verifyIncoming) throw new Error('no installed key decrypts it');
  return datagram;
}

/** `room` is what all the compressed parts of one datagram may still unpack to. */
function unwrapped(bytes: Buffer, depth: number, room: { bytes: number }): Buffer[] {
  const inside = (part: Buffer): Buffer[] => unwrapped(part, depth + 1, room);
  if (depth > DEEPEST) throw new Error('it is nested too deep');
  // UDP has a checksum of its own.
  if (bytes[0] === WRAPPERS.checksummed) return inside(bytes.subarray(5));
  if (bytes[0] === WRAPPERS.compressed) {
    const { Buf } = mapIn(bytes);
    const unpacked = unpackLzw(Buf instanceof Uint8Array ? Buf : new Uint8Array(), room.bytes);
    room.bytes -= unpacked.length;
    return inside(unpacked);
  }
  if (bytes[0] === WRAPPERS.compound) {
    const count = bytes.readUInt8(1);
    let end = 2 + 2 * count;
    return Array.from({ length: count }, (_, position) => {
      const start = end;
      end += bytes.readUInt16BE(2 + 2 * position);
      return inside(bytes.subarray(start, end));
    }).flat();
  }
  if (!Object.values<number | undefined>(TYPES).includes(bytes[0])) throw new Error("it is not Consul's gossip");
  return [bytes];
}

function mapIn(message: Uint8Array): Readonly<Record<string, unknown>> {
  const value = decode(message.subarray(1), BOUNDS);
  if (typeof value !== 'object' || value === null) throw new Error('it holds no map');
  return value as Record<string, unknown>;
}
