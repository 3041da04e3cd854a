// Calls between two servers, through a relay that delays them.
import { setTimeout as sleep } from 'node:timers/promises';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import t from 'tap';
import { ServerService } from '../../gen/praetor/cluster/v1/server_pb.js';
import { pathOf } from '../../internal/lib/grpc/calls.js';
import { EXPIRED } from '../../internal/rpc/request-expiry.js';
import { RPC_SOCKET, RunDirectory, socketTo } from '../../internal/rpc/run-directory.js';
import { ServerRpc } from '../../internal/rpc/server-rpc.js';
import { waitFor } from '../../sdk/testing.js';
import { relayFor } from '../support/relay.js';
import { scratchDirectory } from '../support/server.js';

const { forward, pledge, administer, lead, defragment } = ServerService.method;
const CHANGING = [forward, pledge, administer, lead, defragment];

async function linked(t) {
  const [own, other] = [await RunDirectory.create(scratchDirectory()), await RunDirectory.create(scratchDirectory())];
  const socket = other.socket(RPC_SOCKET);
  const relay = await relayFor(t, { path: own.socket(socketTo('b', 'rpc')) }, { path: socket });
  const caller = new ServerRpc('a', own, console, new Map());
  const served = [];
  const startCallee = async () => {
    const callee = new ServerRpc('b', other, console, new Map());
    for (const method of CHANGING) callee.handle(method, async () => served.push(method.name) && {});
    t.teardown(() => callee.close());
    await callee.listen();
    return callee;
  };
  t.teardown(() => Promise.all([caller.close(), own.close(), other.close()]));
  return { relay, caller, served, socket, startCallee };
}

t.test(
  'a request that arrives after its sender has given up is ignored, and one that is merely slow is not',
  async (t) => {
    const { relay, caller, served, startCallee } = await linked(t);
    await startCallee();
    await waitFor(() => caller.call('b', lead, {}));
    relay.holds = (path) => !path.endsWith('/Clock');
    await Promise.all(CHANGING.map((method) => t.rejects(caller.call('b', method, {}, 1500), /did not answer/)));
    await sleep(5);
    t.equal(relay.held.length, CHANGING.length);
    for (const late of relay.held.splice(0)) t.equal((await late.deliver()).error, EXPIRED, late.path);
    t.strictSame(served, ['Lead']);

    caller.call('b', pledge, {}, 60_000).catch(() => {});
    t.equal((await (await waitFor(() => relay.held[0])).deliver()).error, '');
    t.strictSame(served, ['Lead', 'Pledge']);
  },
);

t.test('a request from before a restart is ignored, and the next call succeeds', async (t) => {
  const { relay, caller, served, startCallee } = await linked(t);
  const callee = await startCallee();
  relay.holds = (path) => path.endsWith('/Administer');
  caller.call('b', administer, {}, 60_000).catch(() => {});
  const late = await waitFor(() => relay.held[0]);
  callee.close();
  await waitFor(startCallee);
  t.equal((await waitFor(() => late.deliver())).error, EXPIRED);
  await caller.call('b', lead, {}, 30_000);
  t.strictSame(served, ['Lead']);
});

t.test('a server of a release that has no clock to read is called without an expiry', async (t) => {
  const { caller, socket } = await linked(t);
  const old = new Server();
  const same = (bytes) => bytes;
  old.register(pathOf(lead), (_, respond) => respond(null, Buffer.alloc(0)), same, same, 'unary');
  await new Promise((resolve) => old.bindAsync(`unix:${socket}`, ServerCredentials.createInsecure(), resolve));
  t.teardown(() => old.forceShutdown());
  await t.resolves(caller.call('b', lead, {}, 30_000));
});
