// Keeps Praetor's ACL objects, config entries, prepared queries and mesh roots the same as Consul's.
import { type HttpApi, HttpStatusError } from '../../../lib/http/http-api.js';
import { attempt, line } from '../copy-once.js';
import { differences, type Entry, type SectionCopy } from '../section-copy.js';
import { checkToken } from '../sides.js';
import type { Calls } from './calls.js';
import { followTrust, ROOTS_PATH } from './trust.js';

const QUIETLY = { step() {} };

/** A list's index, without its items. It is 0 if the feature is off. */
export async function indexAt(
  api: HttpApi,
  path: string,
  params: Record<string, string> = {},
  signal?: AbortSignal,
): Promise<number> {
  try {
    const response = await api.stream('GET', path, params, undefined, signal);
    return Number(response.resume().headers['x-consul-index'] ?? 0);
  } catch (error) {
    if (error instanceof HttpStatusError && /Connect must be enabled/.test(error.text)) return 0;
    throw error;
  }
}

export class ObjectBridge {
  readonly lists: readonly string[];
  /** Consul's indexes when each section was last copied whole. */
  readonly #copiedAt = new Map<SectionCopy, string>();
  highestIndex = 0;

  constructor(
    private readonly consul: HttpApi,
    private readonly calls: Calls,
    private readonly copies: readonly SectionCopy[],
  ) {
    this.lists = [...copies.flatMap(({ section }) => section.lists ?? []), ROOTS_PATH];
  }

  /** The next round compares everything, and so also puts back what has been changed in Praetor. */
  forget(): void {
    this.#copiedAt.clear();
  }

  /** Resolves to what could not be copied. */
  async round(): Promise<string[]> {
    const indexes = new Map(
      await Promise.all(this.lists.map(async (path) => [path, await indexAt(this.consul, path)] as const)),
    );
    this.highestIndex = Math.max(...indexes.values());
    const versionOf = ({ section }: SectionCopy): string =>
      (section.lists ?? []).map((path) => indexes.get(path)).join();
    const due = this.copies.filter((copy) => this.#copiedAt.get(copy) !== versionOf(copy));
    const [problems, surpluses] = [new Map<SectionCopy, string[]>(), new Map<SectionCopy, Entry[]>()];
    for (const copy of due) {
      const { pending, held, surplus } = await differences(copy);
      const faults = pending.flatMap(([key, { fault }]) => (fault ? [[key, fault] as const] : []));
      const sound = pending.filter(([, { fault }]) => !fault);
      const refusals = await attempt(
        copy,
        sound,
        ([key, item]) => copy.section.write(copy.target, item, held.get(key)),
        QUIETLY,
      );
      problems.set(
        copy,
        [...faults, ...refusals].map(([key, reason]) => line('Not copied', copy, key, reason)),
      );
      surpluses.set(copy, surplus);
    }
    // What a token that has lost its rights could not see would look deleted.
    if ([...surpluses.values()].flat().length > 0) await checkToken(this.consul, '-from-token');
    // In reverse order, so that no token outlives a policy that denies it something.
    for (const [copy, surplus] of [...surpluses].reverse()) {
      const refusals = await attempt(
        copy,
        surplus,
        ([key, item]) => copy.section.remove(copy.target, item, key),
        QUIETLY,
      );
      problems.get(copy)?.push(...[...refusals].map(([key, reason]) => line('Not deleted', copy, key, reason)));
      if (problems.get(copy)?.length === 0) this.#copiedAt.set(copy, versionOf(copy));
    }
    return [...[...problems.values()].flat(), ...(await followTrust(this.consul, this.calls))];
  }
}
