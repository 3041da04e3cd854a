import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Database } from '../../internal/storage/rocksdb/database.js';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, BINARY, durable, FREE_PORTS, launch } from '../support/binary.js';
import { httpClient, kvOp, setOp } from '../support/http.js';
import { scratchDirectory, serverFor } from '../support/server.js';
import { sized } from '../support/size.js';

const KILLS = sized(3, 20);
const WRITERS = 12;

t.test(
  `${KILLS} kills under concurrent writes lose no acknowledged write, split no transaction and lower no index`,
  async (t) => {
    const args = [...durable(scratchDirectory()), '-grpc-port=-1'];
    // Writer w's transaction n sets w/left and w/right to n, adds the key w/log/n, and deletes w/only/(n - 1) for w/only/n.
    const acknowledged = Array(WRITERS).fill(0);
    const highest = new Map();
    const fallen = [];
    const readIndexes = async (http) => {
      for (const path of ['?keys', '0/only/?recurse', '1/only/1', '2/left']) {
        const { index } = await http.get(`/v1/kv/${path}`);
        if (index < highest.get(path)) fallen.push(path);
        highest.set(path, index);
      }
    };

    for (let round = 0; round <= KILLS; round++) {
      const { http, stop } = await agentFor(t, args);
      await readIndexes(http);
      const found = await http.get('/v1/kv/?recurse');
      const stored = new Map((found.status === 200 ? found.json : []).map(({ Key, Value }) => [Key, atob(Value)]));
      const counts = acknowledged.map((_, w) => Number(stored.get(`${w}/left`) ?? 0));
      const whole = counts.flatMap((n, w) =>
        n === 0
          ? []
          : [
              `${w}/left=${n}`,
              `${w}/right=${n}`,
              `${w}/only/${n}=x`,
              ...Array.from({ length: n }, (_, i) => `${w}/log/${i + 1}=x`),
            ],
      );
      t.ok(
        counts.every((n, w) => n === acknowledged[w] || n === acknowledged[w] + 1),
        `round ${round}: nothing acknowledged is lost`,
      );
      t.equal(
        [...stored]
          .map((pair) => pair.join('='))
          .sort()
          .join(),
        whole.sort().join(),
        'every transaction is whole',
      );
      if (round === KILLS) break;

      let done = 0;
      const refused = [];
      const writers = counts.map(async (start, w) => {
        acknowledged[w] = start;
        for (let n = start + 1; ; n++) {
          const operations = [
            setOp(`${w}/left`, `${n}`),
            setOp(`${w}/log/${n}`, 'x'),
            kvOp('delete', `${w}/only/${n - 1}`),
            setOp(`${w}/only/${n}`, 'x'),
            setOp(`${w}/right`, `${n}`),
          ];
          const { status } = await http.put('/v1/txn', operations);
          if (status !== 200) return refused.push(status);
          acknowledged[w] = n;
          if (++done === 30 + round * 7) void stop('SIGKILL');
        }
      });
      const reader = (async () => {
        for (;;) await readIndexes(http);
      })();
      await Promise.allSettled([...writers, reader]);
      t.strictSame([refused, (await stop()).code], [[], 'SIGKILL']);
    }
    t.strictSame(fallen, []);
    t.ok(acknowledged.every((n) => n > KILLS));
  },
);

t.test('a write that the disk refuses is not acknowledged, and the server recovers when the disk does', async (t) => {
  const args = durable(scratchDirectory());
  const { http, child, stop } = await agentFor(t, args);
  const limitFileSize = (limit) => execFileSync('prlimit', ['--pid', String(child.pid), `--fsize=${limit}:`]);
  await waitFor(async () => (await http.put('/v1/kv/before', 'kept')).status === 200);

  limitFileSize(20_000);
  const value = randomBytes(100_000);
  for (const key of ['torn', 'again'])
    t.match(await http.put(`/v1/kv/${key}`, value), { status: 500, text: 'could not be stored' });
  t.strictSame((await http.get('/v1/kv/?keys')).json, ['before'], 'reads go on');

  limitFileSize('unlimited');
  t.equal((await http.put('/v1/kv/after', value)).status, 200);
  await stop('SIGKILL');
  const restarted = await agentFor(t, args);
  t.strictSame((await restarted.http.get('/v1/kv/?keys')).json, ['after', 'before']);
});

t.test('a write that failed but landed cannot come back over a later one that changed nothing', async (t) => {
  const dataDir = scratchDirectory();
  const { http, stop } = await serverFor(t, { dataDir });
  await http.put('/v1/kv/k', 'A');
  const { write } = Database.prototype;
  Database.prototype.write = async function (batch, replaces) {
    // The agent and the controllers write too.
    const isOurs = batch.some(({ writes }) => writes.some(({ key }) => key === 'r kv.v1.Entry default default k'));
    if (!isOurs) return await write.call(this, batch, replaces);
    Database.prototype.write = write;
    await write.call(this, batch);
    throw new Error('the sync failed');
  };
  t.equal((await http.put('/v1/kv/k', 'B')).status, 500);
  await waitFor(async () => (await http.put('/v1/kv/k', 'A')).status === 200);
  await stop();
  t.equal((await (await serverFor(t, { dataDir })).http.get('/v1/kv/k?raw')).text, 'A');
});

t.test('every answer to a write follows a sync of the log that holds it', async (t) => {
  const [trace, pidFile] = ['trace', 'pid'].map((name) => join(scratchDirectory(), name));
  const agent = [BINARY, 'agent', ...FREE_PORTS, '-grpc-port=-1', '-pid-file', pidFile, ...durable(scratchDirectory())];
  const traced = launch('strace', [
    '-f',
    '-y',
    '-s4096',
    '-o',
    trace,
    '-e',
    'trace=fdatasync,writev,write',
    process.execPath,
    ...agent,
  ]);
  const address = await waitFor(() => /HTTP on ([\d.:]+)/.exec(traced.stdout)?.[1], 60_000);
  try {
    for (let n = 0; n < 20; n++) await httpClient(`http://${address}`).put('/v1/kv/k', `marked-value-${n}`);
  } finally {
    process.kill(Number(readFileSync(pidFile, 'utf8')), 'SIGTERM');
    await traced.exited;
  }
  // w: a value is written to RocksDB's log. s: a sync of that log, begun after the write, has returned. A: an answer.
  const syncing = new Set();
  let events = '';
  for (const line of readFileSync(trace, 'utf8').split('\n')) {
    const thread = Number.parseInt(line, 10);
    if (/write\(\d+<[^>]*\/rocksdb\/\d+\.log>.*marked-value/.test(line)) {
      events += 'w';
      syncing.clear();
    }
    if (/fdatasync\(\d+<[^>]*\/rocksdb\/\d+\.log>/.test(line)) syncing.add(thread);
    if (/fdatasync.*= 0$/.test(line) && syncing.delete(thread)) events += 's';
    if (line.includes('HTTP/1.1 200')) events += 'A';
  }
  t.match(events, /^s*(ws+As*){20}$/);
});
