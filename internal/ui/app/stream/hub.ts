// Holds the one stream to the agent. It runs in a shared worker for all windows or, where there is none, in each window.
import {
  HEARTBEAT_MS,
  type Heartbeat,
  MOST_QUERIES,
  STREAM_PATH,
  type StreamAnswer,
  type StreamLine,
  type StreamQuery,
} from '../../protocol.js';

const SILENCE_MS = 3 * HEARTBEAT_MS;
const RETRY_MS = 1000;
/** The components of a page ask within this time of each other, and so cause one new stream. */
const GATHER_MS = 15;
/** A window repeats what it wants this often. One that has crashed is forgotten after three times as long. */
export const RENEW_MS = 10_000;

export type Query = Omit<StreamQuery, 'digest'>;

export interface Connection {
  /** The last one. */
  readonly heartbeat?: Heartbeat | undefined;
  /** Why the stream is down, as the end of a sentence about the agent. */
  readonly failure?: string | undefined;
}

export type ToWindow = { readonly connection: Connection } | { readonly key: string; readonly answer: StreamAnswer };

export function keyOf({ path, token, polls }: Query): string {
  return JSON.stringify([path, token, polls]);
}

export class Hub {
  readonly #windows = new Map<MessagePort, { readonly queries: ReadonlyMap<string, Query>; readonly at: number }>();
  readonly #answers = new Map<string, StreamAnswer>();
  #open: { readonly keys: string; readonly lifetime: AbortController } | undefined;
  #connection: Connection = {};
  #heardAt = 0;

  constructor() {
    setInterval(() => this.#check(), RETRY_MS);
  }

  /** Each message of the window is the whole list of its queries. */
  serve(port: MessagePort): void {
    port.onmessage = ({ data }: MessageEvent<readonly Query[]>) => {
      const [before, queries] = [this.#windows.get(port)?.queries, new Map(data.map((query) => [keyOf(query), query]))];
      if (this.#windows.size === 0) [this.#heardAt, this.#connection] = [Date.now(), {}];
      if (queries.size > 0) this.#windows.set(port, { queries, at: Date.now() });
      else this.#windows.delete(port);
      if (!before && (this.#connection.heartbeat || this.#connection.failure))
        port.postMessage({ connection: this.#connection });
      for (const key of queries.keys()) {
        const answer = this.#answers.get(key);
        if (answer && !before?.has(key)) port.postMessage({ key, answer });
      }
      setTimeout(() => this.#update(), GATHER_MS);
    };
  }

  #check(): void {
    for (const [port, { at }] of this.#windows) if (Date.now() - at > 3 * RENEW_MS) this.#windows.delete(port);
    if (this.#open && Date.now() - this.#heardAt > SILENCE_MS) this.#fail('does not answer');
    this.#update();
  }

  #fail(failure: string): void {
    this.#open?.lifetime.abort();
    [this.#open, this.#heardAt] = [undefined, Date.now()];
    this.#publish({ ...this.#connection, failure });
  }

  #publish(connection: Connection): void {
    this.#connection = connection;
    for (const port of this.#windows.keys()) port.postMessage({ connection });
  }

  /** Opens a new stream if other queries are wanted than the present one has. */
  #update(): void {
    const wanted = new Map([...this.#windows.values()].flatMap(({ queries }) => [...queries]));
    for (const key of this.#answers.keys()) if (!wanted.has(key)) this.#answers.delete(key);
    const keys = [...wanted.keys()].sort().join();
    if (keys === this.#open?.keys) return;
    this.#open?.lifetime.abort();
    this.#open = wanted.size > 0 ? { keys, lifetime: new AbortController() } : undefined;
    const signal = this.#open?.lifetime.signal;
    if (!signal) return;
    if (wanted.size > MOST_QUERIES) return this.#fail('cannot follow so many windows: close some');
    void this.#read([...wanted], signal)
      .catch(() => 'cannot be reached')
      .then((failure) => signal.aborted || this.#fail(failure));
  }

  /** Resolves to why the stream has ended. */
  async #read(queries: readonly (readonly [string, Query])[], signal: AbortSignal): Promise<string> {
    const body = JSON.stringify(queries.map(([key, query]) => ({ ...query, digest: this.#answers.get(key)?.digest })));
    const response = await fetch(STREAM_PATH, { method: 'POST', body, signal });
    if (!response.ok || !response.body)
      return `refuses the console (${response.status} ${(await response.text()).slice(0, 200).trim()})`;
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = ''; ; ) {
      const { value } = await reader.read();
      if (value === undefined || signal.aborted) return 'cannot be reached';
      this.#heardAt = Date.now();
      const lines = value.split('\n');
      lines[0] = rest + lines[0];
      rest = lines.pop() ?? '';
      for (const line of lines) this.#take(JSON.parse(line), queries);
    }
  }

  #take(line: StreamLine, queries: readonly (readonly [string, Query])[]): void {
    if ('heartbeat' in line) return this.#publish({ heartbeat: line.heartbeat });
    const [[key = ''] = [], { answer }] = [queries[line.query], line];
    this.#answers.set(key, answer);
    for (const [port, { queries }] of this.#windows) if (queries.has(key)) port.postMessage({ key, answer });
  }
}
