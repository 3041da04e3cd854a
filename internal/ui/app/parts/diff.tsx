import { diffLines } from 'diff';
import type { VNode } from 'preact';
import { useMemo } from 'preact/hooks';

const TIMEOUT_MS = 500;

export function Diff({ from, to }: { from: string; to: string }): VNode {
  const changes = useMemo(() => diffLines(from, to, { timeout: TIMEOUT_MS }), [from, to]);
  if (from === to) return <p class="hint">The values are the same.</p>;
  const whole = [
    { value: from, removed: true, added: false },
    { value: to, removed: false, added: true },
  ];
  return (
    <pre class="diff">
      {(changes ?? whole).map(({ value, added, removed }, position) => {
        const [Tag, sign] = added
          ? (['ins', '+'] as const)
          : removed
            ? (['del', '-'] as const)
            : (['span', ' '] as const);
        return <Tag key={position}>{value.replace(/\n$/, '').replace(/^/gm, `${sign} `)}</Tag>;
      })}
    </pre>
  );
}
