// What every fuzzer checks of each input: its cost in time and memory, and the kind of its error.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { inspect } from 'node:util';
import { PraetorError } from '../../internal/lib/errors.js';
import { seeded } from '../support/random.js';

const SEED = process.env.FUZZ_SEED ?? '1';
/** A multiple of each fuzzer's quick count. */
const RUNS = Number(process.env.FUZZ_RUNS ?? 1);
/** Of the processor, so that a busy machine fails nothing. */
const CPU_MS = 2000;
const WAIT_MS = 30_000;
/** Buffers lie outside the heap and its cap. */
const RESIDENT_MIB = 900;

/** Tries `count` inputs. Each has a seed of its own, and the first that fails is shown. */
export async function fuzz(t, what, count, make, attempt) {
  const total = Math.ceil(count * RUNS);
  for (let n = 0; n < total; n++) {
    const input = make(seeded(`${SEED} ${what} ${n}`));
    try {
      await bounded(() => attempt(input));
    } catch (error) {
      const shown = inspect(Buffer.isBuffer(input) ? input.toString('hex') : input, { depth: 9, maxStringLength: 900 });
      return t.fail(`${what}: input ${n} of seed ${SEED}`, { input: shown, error: inspect(error).slice(0, 3000) });
    }
  }
  t.pass(`${total} inputs: ${what}`);
}

/** Tries inputs of the largest size, each as [what, input, how its outcome reads]. */
export async function extremes(t, cases, attempt) {
  for (const [what, input, outcome] of cases) {
    const found = await bounded(() => attempt(input)).catch((error) => `FAILED: ${inspect(error)}`);
    const text = String(found ?? 'accepted').slice(0, 1000);
    t.ok(!text.startsWith('FAILED') && outcome.test(text), what, { found: text, wanted: outcome });
  }
}

async function bounded(job) {
  const before = process.cpuUsage();
  let timer: NodeJS.Timeout;
  const late = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Error('it hangs')), WAIT_MS);
  });
  const result = await Promise.race([(async () => job())(), late]).finally(() => clearTimeout(timer));
  const spentMs = process.cpuUsage(before).user / 1000;
  assert(spentMs < CPU_MS, `it took ${spentMs} ms`);
  assert(process.resourceUsage().maxRSS < RESIDENT_MIB * 1024, 'it took too much memory');
  return result;
}

/** The message with which a parser refuses, if it does. It throws any error that is not fit for a user. */
export function refusalOf(parse) {
  try {
    parse();
  } catch (error) {
    if (!(error instanceof PraetorError) || error.code === 'internal') throw error;
    assertClear(error.message);
    return error.message;
  }
}

/** The engine's own words show a bug that a wide `catch` has passed off as the user's mistake. */
export function assertClear(message) {
  assert.doesNotMatch(
    message,
    /internal error|Cannot read prop|is not a function|is not iterable|call stack|Invalid time/,
  );
  assert(message.length > 0 && message.length < 4096, `a message of ${message.length}: ${message.slice(0, 200)}`);
}

/** Throws if a test server has logged an error since the last call. */
export function assertNoErrors({ logged }) {
  const errors = logged.splice(0).filter(({ level }) => level === 'error');
  assert(errors.length === 0, inspect(errors[0]));
}

/** A connection that a reset does not upset. `ended` resolves once it has ended. */
export async function dial(address) {
  const [host, port] = address.split(':');
  const socket = connect({ host, port, noDelay: true }).on('error', () => {});
  const ended = new Promise((done) => socket.once('close', done));
  await once(socket, 'connect');
  return Object.assign(socket, { ended });
}

/** Sends bytes and no more, and resolves to all that comes back before the server hangs up. */
export async function sendAll(address, bytes) {
  const [socket, chunks] = [await dial(address), []];
  socket.on('data', (chunk) => chunks.push(chunk)).end(bytes);
  await socket.ended;
  return Buffer.concat(chunks);
}
