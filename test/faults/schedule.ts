// The order of a run's faults, and how long each lasts.
import { LONG_FAULT_MS } from './timeouts.js';

/** A round has every kind of fault once, in a random order, and one long fault. The long ones take turns. */
export function* schedule({ faults, long }, random) {
  for (let round = 0; ; round++) {
    // Some end before an election, and some well after.
    const left = Object.keys(faults).map((name) => ({ name, holdMs: 300 + random() * 3200, isLong: false }));
    left.push({ name: long[round % long.length], holdMs: LONG_FAULT_MS, isLong: true });
    while (left.length > 0) yield left.splice(Math.floor(random() * left.length), 1)[0];
  }
}

export const roundLength = ({ faults }) => Object.keys(faults).length + 1;
