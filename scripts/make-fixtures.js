// Makes a new set of fixtures in test/promises. docs/compatibility.md says when.
import { spawnSync } from 'node:child_process';
import { randomBytes, randomUUID } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { homedir, hostname } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { create, toJsonString } from '@bufbuild/protobuf';
import { create as archive } from 'tar';
import { KV } from '../dist/gen/etcdserverpb/etcd_pb.js';
import { Plan_Step, PlanSchema } from '../dist/gen/praetor/cluster/v1/server_pb.js';
import { ETCD_CLIENT_SOCKET } from '../dist/internal/rpc/run-directory.js';
import { DataDirectory } from '../dist/internal/storage/data-directory.js';
import { Etcd } from '../dist/internal/storage/etcd/client.js';
import { waitFor } from '../dist/sdk/testing.js';
import { questions, writeEarlier, writeLater } from '../dist/test/promises/contents.js';
import { answerTo, NODE, resourcesOf, startKeeper } from '../dist/test/promises/keeper.js';
import { must } from '../dist/test/support/discovery.js';
import { inRepository } from '../dist/test/support/repository.js';
import { scratchDirectory } from '../dist/test/support/server.js';

const [, script, name = ''] = process.argv;
const target = inRepository('test/promises', name);
if (!/^format-\d+(-[a-z\d-]+)?$/.test(name)) refuse('Name the set: format-N, or format-N-WHAT for a further one.');
if (existsSync(target)) refuse(`${target} exists. A set is never made again: give the new one another name.`);

// RocksDB writes the host's name into its tables, so this runs under one of its own.
if (hostname() !== NODE) {
  const renamed = ['sh', '-c', `hostname ${NODE} && exec "$@"`, 'sh', process.execPath, script, name];
  const { status } = spawnSync('unshare', ['--user', '--map-root-user', '--uts', ...renamed], { stdio: 'inherit' });
  process.exit(status ?? refuse('This needs Linux, and its program unshare.'));
}

const time = new Date().toISOString();
const gossipKey = `encrypt = "${randomBytes(32).toString('base64')}"`;
const made = scratchDirectory();
await makeLone(scratchDirectory());
await makeRaft(scratchDirectory());
cpSync(made, target, { recursive: true });
console.log(`Made ${target}`);

async function makeLone(dataDir) {
  await withKeeper({ dataDir }, writeEarlier);
  // Opening the database again moves its log into a table.
  await withKeeper({ dataDir }, async (keeper) => {
    await writeLater(keeper);
    await record('rocksdb', keeper);
    writeFileSync(join(made, 'rocksdb.snap'), (await must(keeper.root.get('/v1/snapshot'))).bytes);
  });
  // RocksDB never reads these again, and they name the directory.
  const database = join(dataDir, 'rocksdb');
  for (const file of readdirSync(database)) if (/^(LOG|OPTIONS)/.test(file)) rmSync(join(database, file));
  await pack('rocksdb', dataDir);
}

async function makeRaft(dataDir) {
  // No setting bootstraps a cluster of one, so its server starts with the plan that a bootstrap would have made.
  const id = randomUUID();
  await (await DataDirectory.open(dataDir)).close();
  const plan = { step: Plan_Step.FOUND, cluster: randomUUID(), secret: randomBytes(32), servers: [id] };
  mkdirSync(join(dataDir, 'etcd'), { recursive: true, mode: 0o700 });
  writeFileSync(join(dataDir, 'etcd/plan.json'), toJsonString(PlanSchema, create(PlanSchema, plan)));
  await withKeeper({ dataDir, isRaft: true, config: `node_id = "${id}"` }, async (keeper) => {
    const etcd = new Etcd({ targets: [`unix:${join(dataDir, 'run', ETCD_CLIENT_SOCKET)}`] });
    const has = async (prefix) => {
      const range = { key: Buffer.from(`praetor/${prefix}/`), rangeEnd: Buffer.from(`praetor/${prefix}0`), limit: 1n };
      return (await etcd.call(KV.method.range, range)).pairs.length > 0;
    };
    try {
      await writeEarlier(keeper);
      await waitFor(async () => (await has('rows')) && (await has('large')) && !(await has('live/log')), 90_000);
      await writeLater(keeper);
      await record('raft', keeper);
      if (!(await has('live/log'))) throw new Error('a checkpoint has emptied the log: run this again');
    } finally {
      etcd.close();
    }
  });
  await pack('raft', dataDir);
}

async function withKeeper({ config = '', ...options }, work) {
  const keeper = await startKeeper({ time, config: `${gossipKey}\n${config}`, ...options });
  try {
    await work(keeper);
  } finally {
    await keeper.stop();
  }
}

async function record(backend, { client, http }) {
  const resources = await waitFor(async () => {
    const before = await resourcesOf(client);
    await sleep(1000);
    return isDeepStrictEqual(before, await resourcesOf(client)) && before;
  }, 20_000);
  const answers = [];
  for (const question of questions) answers.push({ ...question, ...(await answerTo(http, question)) });
  const lines = (items) => items.map((item) => `    ${item}`).join(',\n');
  const text = `{
  "time": "${time}",
  "resources": {
${lines(Object.entries(resources).map((pair) => pair.map((each) => JSON.stringify(each)).join(': ')))}
  },
  "answers": [
${lines(answers.map((answer) => JSON.stringify(answer)))}
  ]
}
`;
  checkAnonymous(`${backend}.json`, Buffer.from(text));
  writeFileSync(join(made, `${backend}.json`), text);
}

async function pack(backend, dataDir) {
  for (const file of readdirSync(dataDir, { recursive: true }))
    if (statSync(join(dataDir, file)).isFile()) checkAnonymous(file, readFileSync(join(dataDir, file)));
  const file = join(made, `${backend}.tar.gz`);
  await archive({ file, cwd: dataDir, portable: true, noMtime: true, gzip: { level: 9 } }, readdirSync(dataDir));
}

function checkAnonymous(file, bytes) {
  const path = [dirname(made), inRepository(), `${homedir()}/`].find((each) => bytes.includes(each));
  if (path) throw new Error(`${file} holds the path ${path}`);
}

function refuse(message) {
  console.error(message);
  process.exit(1);
}
