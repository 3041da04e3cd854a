import type { Handler, Watch } from '../../config/watch-plan.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { callUrl } from '../../lib/http/http-call.js';
import { stringifyJson } from '../../lib/json/exact.js';
import { runProgram } from '../../lib/process/program.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { withDeadline } from '../../lib/time/clock.js';
import { Tail } from '../checks/output.js';
import { follow, type Get, type Update } from './follow.js';

const OUTPUT_LOGGED_BYTES = 4096;

/** Runs the watches of the configuration, each by itself, so that a slow handler holds up only its own. */
export class Watchers {
  #running = new Map<string, AbortController>();

  constructor(
    private readonly getAs: (token: string) => Get,
    private readonly log: Logger,
  ) {}

  /** A watch that is in both the old list and the new is left running, and so does not call its handler again. */
  configure(watches: readonly Watch[]): void {
    const wanted = new Map<string, AbortController>();
    for (const watch of watches) {
      let key = JSON.stringify(watch);
      while (wanted.has(key)) key += '+';
      wanted.set(key, this.#running.get(key) ?? this.#start(watch));
    }
    for (const [key, lifetime] of this.#running) if (!wanted.has(key)) lifetime.abort();
    this.#running = wanted;
  }

  #start(watch: Watch): AbortController {
    const lifetime = new AbortController();
    void this.#run(watch, lifetime.signal);
    return lifetime;
  }

  async #run({ view, token, handler }: Watch, signal: AbortSignal): Promise<void> {
    const log = this.log.child({ watch: view.type, path: view.path });
    const logFailure = failureLogger(log, 'warn', 'a watch cannot read its view');
    for await (const update of follow(view, this.getAs(token), logFailure, signal)) {
      const output = new Tail(OUTPUT_LOGGED_BYTES);
      try {
        await handle(handler, update, output, signal);
        log.debug({ output: output.toString() }, "a watch's handler has run");
      } catch (error) {
        if (!signal.aborted)
          log.error({ reason: String(error), output: output.toString() }, "a watch's handler failed");
      }
    }
  }
}

async function handle(handler: Handler, { index, json }: Update, output: Tail, signal: AbortSignal): Promise<void> {
  const input = `${stringifyJson(json)}\n`;
  if (handler.kind === 'script') {
    const code = await runProgram(
      handler.args,
      { input, env: { CONSUL_INDEX: String(index) }, onOutput: output.add },
      signal,
    );
    if (code !== 0) throw new Error(`it exited with ${code}`);
    return;
  }
  const defaultHeaders = { 'Content-Type': 'application/json', 'X-Consul-Index': String(index) };
  const call = { ...handler, defaultHeaders, body: input, followsRedirects: true };
  const { status } = await withDeadline(handler.timeoutMs, signal, (deadline) => callUrl(call, output.add, deadline));
  if (status >= 300) throw new Error(`it answered ${status}`);
}
