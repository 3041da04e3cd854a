import { createHash, timingSafeEqual } from 'node:crypto';
import { join } from 'node:path';
import type { TokenName } from '../../config/acl.js';
import { Listeners } from '../../lib/async/listeners.js';
import { Serial } from '../../lib/async/serial.js';
import { invalid } from '../../lib/errors.js';
import { writeDurably } from '../../lib/files/durable-file.js';
import type { StoredFiles } from '../../lib/files/stored-files.js';
import { isJsonObject, parseJson } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';

type Tokens = Readonly<Record<TokenName, string>>;

const LOST =
  'The tokens that were set over HTTP are lost, and those of the configuration are in use: ' +
  'set them again with "praetor acl set-agent-token"';

/** The tokens that an agent uses for its own requests. One that is set over HTTP replaces the configured one. */
export class AgentTokens {
  readonly changes = new Listeners();
  readonly #turns = new Serial();

  private constructor(
    private configured: Tokens,
    private overrides: Partial<Tokens>,
    private readonly file: string | undefined,
  ) {}

  /** If a directory is given, tokens that are set over HTTP are stored there. */
  static async open(configured: Tokens, directory: string | undefined, files: StoredFiles): Promise<AgentTokens> {
    const file = directory && join(directory, 'acl-tokens.json');
    const stored = file ? await files.read(file, parseTokens, LOST) : undefined;
    return new AgentTokens(configured, stored ?? {}, file);
  }

  /** The token for a purpose, or else the default token. Empty if neither is set. */
  for(purpose: Exclude<TokenName, 'agent_recovery'>): string {
    return this.#get(purpose) || this.#get('default');
  }

  isRecovery(token: string): boolean {
    const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
    const recovery = this.#get('agent_recovery');
    return recovery !== '' && timingSafeEqual(digest(token), digest(recovery));
  }

  set(name: TokenName, token: string): Promise<void> {
    return this.#change(() => ({ ...this.overrides, [name]: token }));
  }

  /**
   * Applies a reloaded configuration. If a token's configured value has changed, it replaces a value that was set over
   * HTTP.
   */
  async configure(tokens: Tokens): Promise<void> {
    const changed = Object.keys(tokens).filter(
      (name) => tokens[name as TokenName] !== this.configured[name as TokenName],
    );
    if (changed.length === 0) return;
    this.configured = tokens;
    // The overrides are read inside the serialized change, since another request may be setting a token right now.
    await this.#change(() =>
      Object.fromEntries(Object.entries(this.overrides).filter(([name]) => !changed.includes(name))),
    );
  }

  #get(name: TokenName): string {
    return this.overrides[name] ?? this.configured[name];
  }

  #change(next: () => Partial<Tokens>): Promise<void> {
    return this.#turns.run(async () => {
      const overrides = next();
      if (this.file) await writeDurably(this.file, JSON.stringify(overrides));
      this.overrides = overrides;
      this.changes.tell();
    });
  }
}

function parseTokens(text: string): Partial<Tokens> {
  const json = parseJson(text, 'it');
  if (!isJsonObject(json)) throw invalid('it holds no object');
  return shape.map(shape.string)(json, 'it');
}
