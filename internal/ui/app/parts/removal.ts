import { scope } from '../address.js';
import { messageOf } from '../api.js';
import type { Work } from './action.js';
import { confirmed } from './dialog.js';
import { counted } from './page.js';

const MOST_NAMES = 10;

export interface Removal {
  /** Such as 'the policy "readers"'. */
  readonly what: string;
  /** By default, "Delete". */
  readonly verb?: string;
  /** What uses it, or would go with it, a sentence each. */
  effects(): Promise<readonly (string | false | undefined)[]>;
  readonly act: Work;
}

/** Names the object and what uses it, and acts if the user agrees. */
export function confirming({ what, verb = 'Delete', effects, act }: Removal): Work {
  return async () => {
    const listening = new AbortController();
    addEventListener('popstate', () => listening.abort(), { signal: listening.signal });
    const found = await effects().catch((error: unknown) => [
      `What uses it could not be found out: ${messageOf(error)}`,
    ]);
    const hasLeft = listening.signal.aborted;
    listening.abort();
    if (hasLeft) return undefined;
    const [lines, { dc, ns }] = [found.flatMap((line) => line || []), scope()];
    const title = `${verb} ${what}${dc || ns ? ` (${[dc, ns].filter(Boolean).join(', ')})` : ''}?`;
    if (await confirmed({ title, lines: lines.length > 0 ? lines : ['Nothing else uses it.'], yes: verb }))
      return await act();
    return undefined;
  };
}

/** Such as "It is used by 2 roles: a, b.", or nothing if there are no names. */
export function listed(start: string, noun: string, names: readonly string[] | null | undefined): string | undefined {
  if (!names?.length) return undefined;
  return `${start} ${counted(names.length, noun)}: ${names.slice(0, MOST_NAMES).join(', ')}${names.length > MOST_NAMES ? ', …' : '.'}`;
}
