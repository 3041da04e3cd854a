// What a fault run did, in figures.

export function tally({ operations, watches, resumptions }, struck, delayed) {
  const count = (holds) => operations.filter(holds).length;
  const recoveries = struck.flatMap(({ recoveryMs }) => recoveryMs ?? []).sort((a, b) => a - b);
  return {
    faults: struck.length,
    kindsOfFault: new Set(struck.map(({ name }) => name)).size,
    longFaults: struck.filter(({ isLong }) => isLong).length,
    seconds: Math.round(performance.now() / 1000),
    ...Object.fromEntries(
      ['done', 'refused', 'unknown'].map((kind) => [kind, count(({ outcome }) => outcome === kind)]),
    ),
    consistentReads: count(({ seen, weak }) => seen && !weak),
    weakReads: count(({ weak }) => weak),
    watchSteps: watches.reduce((sum, { steps }) => sum + steps.length, 0),
    resumptions,
    abandonedWatches: watches.filter(({ abandoned }) => abandoned).length,
    heldRequests: countByKind(delayed),
    deliveredLate: countByKind(delayed.filter(({ answered }) => answered)),
    recoveryMs: { median: recoveries[recoveries.length >> 1], worst: recoveries.at(-1) },
  };
}

function countByKind(requests) {
  const counts = {};
  for (const { kind } of requests) counts[kind] = (counts[kind] ?? 0) + 1;
  return counts;
}
