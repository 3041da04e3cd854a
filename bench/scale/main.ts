// npm run bench:scale -- [--minutes N] [trial…]. docs/scale.md describes the method.
import { parseArgs } from 'node:util';
import { costs, lookUps } from './costs.js';
import { soak } from './soak.js';
import { stalls } from './stalls.js';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: { minutes: { type: 'string', default: '20' } },
});
const minutes = Number(options.minutes);
if (!(Number.isInteger(minutes) && minutes > 0 && minutes <= 600)) throw new Error('--minutes goes from 1 to 600');

const trials: Record<string, () => Promise<void>> = {
  costs,
  'look-ups': lookUps,
  stalls: () => stalls('single'),
  stalls3: () => stalls('cluster'),
  soak: () => soak(minutes),
};

const chosen = positionals.length > 0 ? positionals : Object.keys(trials);
const unknown = chosen.find((name) => !Object.hasOwn(trials, name));
if (unknown) throw new Error(`there is no trial "${unknown}": choose from ${Object.keys(trials).join(', ')}`);
for (const name of chosen) {
  console.log(name);
  await trials[name]?.();
}
