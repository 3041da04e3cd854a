// Runs the subjects of this folder in one child with a small heap. Names as arguments choose some of them.
import t from 'tap';
import { launch } from '../support/binary.js';
import { inRepository } from '../support/repository.js';

const PARSERS = ['hcl', 'filters', 'rules', 'json', 'snapshots'];
const LISTENER_KINDS = ['routes', 'gossip', 'rpc', 'dns', 'grpc', 'xds'];
const ENVIRONMENTS = ['clients', 'clock', 'disk'];
const HEAP_MIB = 384;
/** Only another process can end a loop that never yields. */
const HANG_MS = process.env.FUZZ_RUNS ? 3600e3 : 300e3;

t.setTimeout(HANG_MS + 10_000);
t.test('bad input crashes nothing, and hangs nothing', { timeout: HANG_MS + 5000 }, async (t) => {
  const subjects = process.argv.length > 2 ? process.argv.slice(2) : [...PARSERS, ...LISTENER_KINDS, ...ENVIRONMENTS];
  const imports = subjects.map((name) => `import ${JSON.stringify(inRepository(`dist/test/fuzz/${name}.js`))};`);
  const run = launch(
    process.execPath,
    [`--max-old-space-size=${HEAP_MIB}`, '--input-type=module', '--eval', imports.join('')],
    { env: { TAP_TIMEOUT: String(HANG_MS / 1000) } },
  );
  const timer = setTimeout(run.stop, HANG_MS);
  const { code, stdout, stderr } = await run.exited;
  clearTimeout(timer);
  t.equal(code, 0, code === 0 ? 'every subject holds' : `${stdout}${stderr}`);
  t.notMatch(stdout, /\b0 inputs/);
  t.match(stdout, /^# \{ total: [1-9]/m);
  for (const [line] of stdout.matchAll(/\d+ inputs.*/g)) t.comment(line);
});
