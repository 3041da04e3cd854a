import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';

/** The worst comes first. */
export const STATES = ['critical', 'warning', 'passing'] as const;
const [TAGS_AT_FIRST, SHORT_TEXT] = [6, 140];

export type State = (typeof STATES)[number];
export type Tone = State | 'plain';

export interface Counts {
  readonly Passing: number;
  readonly Warning: number;
  readonly Critical: number;
}

export function Badge({ tone = 'plain', children }: { tone?: Tone; children: ComponentChildren }): VNode {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function worstOf({ Warning, Critical }: Counts): State {
  return Critical > 0 ? 'critical' : Warning > 0 ? 'warning' : 'passing';
}

export function Health({ of: { Passing, Warning, Critical } }: { of: Counts }): VNode {
  return (
    <>
      {Critical > 0 && <Badge tone="critical">{Critical.toLocaleString('en')} critical</Badge>}
      {Warning > 0 && <Badge tone="warning">{Warning.toLocaleString('en')} warning</Badge>}
      {Passing > 0 && <Badge tone="passing">{Passing.toLocaleString('en')} passing</Badge>}
      {Passing + Warning + Critical === 0 && <Badge>no checks</Badge>}
    </>
  );
}

/** Nothing if there are none. */
export function tags(names: readonly string[] | null | undefined): VNode | undefined {
  return names?.length ? <Tags names={[...new Set(names)]} /> : undefined;
}

function Tags({ names }: { names: readonly string[] }): VNode {
  const [isWhole, setWhole] = useState(false);
  const shown = isWhole ? names : names.slice(0, TAGS_AT_FIRST);
  return (
    <>
      {shown.map((name) => (
        <Badge key={name}>{name}</Badge>
      ))}
      {names.length > TAGS_AT_FIRST && (
        <button type="button" class="small" aria-expanded={isWhole} onClick={() => setWhole(!isWhole)}>
          {isWhole ? 'Fewer' : `${names.length - shown.length} more`}
        </button>
      )}
    </>
  );
}

/** Text of any length, such as a check's output. A long one shows its start until it is opened. */
export function LongText({ text, isProse }: { text: string; isProse?: boolean }): VNode {
  const Tag = isProse ? 'span' : 'samp';
  const [isWhole, setWhole] = useState(false);
  const line = text
    .slice(0, 10 * SHORT_TEXT)
    .replace(/\s+/g, ' ')
    .trim();
  if (text.length <= SHORT_TEXT && !text.trim().includes('\n')) return <Tag>{text}</Tag>;
  return (
    <>
      <Tag>{isWhole ? text : line.slice(0, SHORT_TEXT) + (line.length > SHORT_TEXT ? '…' : '')}</Tag>{' '}
      <button type="button" class="small" aria-expanded={isWhole} onClick={() => setWhole(!isWhole)}>
        {isWhole ? 'Less' : 'All'}
      </button>
    </>
  );
}

export function pairsOf(map: Readonly<Record<string, string>> | null | undefined): string[] {
  return Object.entries(map ?? {}).map(([name, value]) => `${name}=${value}`);
}

export function time(text: string | undefined): VNode | undefined {
  return text ? <time dateTime={text}>{new Date(text).toLocaleString()}</time> : undefined;
}
