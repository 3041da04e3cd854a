import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { Listeners } from '../lib/async/listeners.js';
import { Serial } from '../lib/async/serial.js';
import { invalid, orInvalid, PraetorError } from '../lib/errors.js';
import { writeDurably } from '../lib/files/durable-file.js';
import { readStored } from '../lib/files/stored-files.js';
import { parseJson } from '../lib/json/exact.js';
import { shape } from '../lib/json/shape.js';
import { decodeBase64 } from '../lib/text/base64.js';

const [PLAIN, SEALED] = [0, 1];
const [NONCE_BYTES, TAG_BYTES] = [12, 16];
const MAX_KEYS = 32;

interface KeyringOptions {
  /** Refuse what is not encrypted. */
  readonly verifyIncoming: boolean;
  /** Encrypt what is sent. */
  readonly verifyOutgoing: boolean;
}

/** Reads a key in base64. */
export function parseKey(text: string): Buffer {
  return checkKey(orInvalid('the key', () => decodeBase64(text)));
}

/** A keyring's file, and the keys in it if it exists. */
export interface KeyringFile {
  readonly path: string;
  readonly keys: readonly Buffer[] | undefined;
}

/** A damaged keyring is never set aside: the agent would start with an outdated key, or with encryption off. */
export async function readKeyring(path: string): Promise<KeyringFile> {
  const text = await readStored(path);
  if (text === undefined) return { path, keys: undefined };
  const keys = keysIn(text);
  if (keys.length > 0) return { path, keys };
  throw new PraetorError(
    'failed_precondition',
    `the keyring ${path} is damaged. Copy that file from another agent of the pool, or set encrypt to the pool's ` +
      'primary key and then delete the file. With neither the file nor encrypt, gossip is not encrypted',
  );
}

function keysIn(text: string): Buffer[] {
  try {
    return shape.list(shape.string)(parseJson(text, 'it'), 'it').map(parseKey);
  } catch {
    // The error is dropped because it may quote a key.
    return [];
  }
}

/**
 * One pool's AES-GCM keys. The first key encrypts, and any key may decrypt. With no keys, packets are not encrypted.
 */
export class Keyring {
  readonly changes = new Listeners();
  readonly #turns = new Serial();
  #path: string | undefined;
  keys: readonly Buffer[] = [];
  isLoaded = false;

  constructor(readonly options: KeyringOptions) {}

  /**
   * Loads the keys from the file, and stores later changes there. `initial` is used only if the file does not exist.
   */
  async load(file: KeyringFile | undefined, initial: Uint8Array | undefined): Promise<void> {
    this.#path = file?.path;
    if (initial && !file?.keys) await this.#save([checkKey(initial)]);
    else this.#adopt(file?.keys ?? []);
  }

  install(key: Uint8Array): Promise<void> {
    return this.#change(key, (others, present) => {
      if (others.length >= MAX_KEYS) throw invalid(`a keyring holds at most ${MAX_KEYS} keys`);
      return present ? this.keys : [...others, checkKey(key)];
    });
  }

  use(key: Uint8Array): Promise<void> {
    return this.#change(key, (others, present) => {
      if (!present) throw invalid('the key is not installed');
      return [checkKey(key), ...others];
    });
  }

  remove(key: Uint8Array): Promise<void> {
    return this.#change(key, (others) => {
      if (this.keys[0]?.equals(key)) throw invalid('the primary key cannot be removed');
      return others;
    });
  }

  seal(message: Uint8Array): Buffer {
    const [key] = this.keys;
    if (!key || !this.options.verifyOutgoing) return Buffer.concat([Buffer.of(PLAIN), message]);
    const nonce = randomBytes(NONCE_BYTES);
    const cipher = createCipheriv(cipherFor(key), key, nonce);
    return Buffer.concat([Buffer.of(SEALED), nonce, cipher.update(message), cipher.final(), cipher.getAuthTag()]);
  }

  /** Decrypts a message. Throws if no key fits and unencrypted messages are refused. */
  unseal(sealed: Buffer): Uint8Array {
    if (sealed[0] === PLAIN) {
      if (this.keys.length > 0 && this.options.verifyIncoming) throw new Error('it is not encrypted');
      return sealed.subarray(1);
    }
    if (sealed[0] !== SEALED || sealed.length < 1 + NONCE_BYTES + TAG_BYTES)
      throw new Error("it is not Praetor's gossip");
    for (const key of this.keys) {
      const decipher = createDecipheriv(cipherFor(key), key, sealed.subarray(1, 1 + NONCE_BYTES)).setAuthTag(
        sealed.subarray(-TAG_BYTES),
      );
      try {
        return Buffer.concat([decipher.update(sealed.subarray(1 + NONCE_BYTES, -TAG_BYTES)), decipher.final()]);
      } catch {
        // Another key may fit.
      }
    }
    throw new Error('no installed key decrypts it');
  }

  #change(key: Uint8Array, next: (others: Buffer[], present: boolean) => readonly Buffer[]): Promise<void> {
    return this.#turns.run(() => {
      if (this.keys.length === 0) throw invalid('gossip encryption is not enabled');
      const others = this.keys.filter((each) => !each.equals(key));
      return this.#save(next(others, others.length < this.keys.length));
    });
  }

  async #save(keys: readonly Buffer[]): Promise<void> {
    if (this.#path) await writeDurably(this.#path, JSON.stringify(keys.map((key) => key.toString('base64'))));
    this.#adopt(keys);
  }

  #adopt(keys: readonly Buffer[]): void {
    this.isLoaded = true;
    this.keys = keys;
    this.changes.tell();
  }
}

function checkKey(key: Uint8Array): Buffer {
  if (![16, 24, 32].includes(key.length)) throw invalid(`the key has ${key.length} bytes, and must have 16, 24 or 32`);
  return Buffer.from(key);
}

export function cipherFor(key: Buffer): 'aes-128-gcm' | 'aes-192-gcm' | 'aes-256-gcm' {
  return key.length === 32 ? 'aes-256-gcm' : key.length === 24 ? 'aes-192-gcm' : 'aes-128-gcm';
}
