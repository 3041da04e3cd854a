import { EmptySchema } from '@bufbuild/protobuf/wkt';
import type { Module } from '../../../sdk/module.js';
import type { Clock } from '../../lib/time/clock.js';
import { SYSTEM_CALL } from '../../resource/access.js';
import type { Transaction } from '../../resource/contracts.js';
import { defineCommand } from '../../resource/define.js';
import { Platform } from '../../resource/platform.js';
import { Registry } from '../../resource/registry.js';
import { MemoryBackend } from '../../storage/memory/memory-backend.js';

/** An empty state in memory, with a server's types, hooks and reactions, and none of its controllers. */
export class ScratchState {
  readonly platform: Platform;
  readonly #queued: ((tx: Transaction) => void)[] = [];
  readonly #next = defineCommand({
    name: 'scratch.next',
    input: EmptySchema,
    output: EmptySchema,
    run: (tx) => {
      this.#queued.shift()?.(tx);
      return {};
    },
  });

  constructor(modules: readonly Module[], clock: Clock) {
    this.platform = new Platform(new Registry([...modules, { commands: [this.#next] }]), new MemoryBackend(), clock);
  }

  /** Each is a transaction of its own, and they run in the order of the calls. */
  async change(body: (tx: Transaction) => void): Promise<undefined> {
    this.#queued.push(body);
    await this.platform.run(this.#next, {}, SYSTEM_CALL);
  }

  /** Runs a module's command, by its name. */
  async run(name: string, input: Record<string, unknown>): Promise<undefined> {
    await this.platform.run(this.platform.registry.command(name), input, SYSTEM_CALL);
  }
}
