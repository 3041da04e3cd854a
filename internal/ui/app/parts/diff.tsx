import { diffLines } from 'diff';
import type { VNode } from 'preact';
import { useMemo } from 'preact/hooks';

const TIMEOUT_MS = 500;
const CONTEXT_LINES = 3;

export function Diff({ label, from, to }: { label: string; from: string; to: string }): VNode {
  const changes = useMemo(() => diffLines(from, to, { timeout: TIMEOUT_MS }), [from, to]);
  if (from === to) return <p class="hint">{label}: no difference.</p>;
  const whole = [
    { value: from, removed: true, added: false },
    { value: to, removed: false, added: true },
  ];
  return (
    <pre class="diff">
      <b>{label}</b>
      {(changes ?? whole).map(({ value, added, removed }, position) => {
        const [Tag, sign] = added
          ? (['ins', '+'] as const)
          : removed
            ? (['del', '-'] as const)
            : (['span', ' '] as const);
        const lines = value.replace(/\n$/, '').split('\n');
        // Otherwise a small change in a long value would be far out of view.
        if (Tag === 'span' && lines.length > 2 * CONTEXT_LINES + 1)
          lines.splice(CONTEXT_LINES, lines.length - 2 * CONTEXT_LINES, '…');
        return <Tag key={position}>{lines.map((line) => `${sign} ${line}`).join('\n')}</Tag>;
      })}
    </pre>
  );
}
