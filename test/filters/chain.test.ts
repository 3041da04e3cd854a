import t from 'tap';
import { buildChain } from '../../internal/filters/chain.js';
import { RpcRequest } from '../../internal/filters/rpc-request.js';
import { Backlog } from '../../internal/limits/backlog.js';
import { latch } from '../support/server.js';

function setUp() {
  const steps = [];
  const backlog = new Backlog({ value: { backlog: { bytes: 1, parked: 1 } } });
  const chain = buildChain({
    defaultToken: () => 'default',
    auditor: {
      begin: ({ token }) => steps.push(`audit ${token}`) && (({ status }) => steps.push(`audited ${status}`)),
    },
    restrictions: { blockEndpoints: [], allowWriteFrom: ['127.0.0.0/8'] },
    forward: (next) => (request) => steps.push('forward') && next(request),
    rates: { isActive: true, charge: ({ rateLimitClass }) => steps.push(`charge ${rateLimitClass}`) },
    backlog,
  });
  const request = ({ source = '127.0.0.1', ...more }) =>
    new RpcRequest(
      {
        method: 'Write',
        token: '',
        isWrite: true,
        cost: 'none',
        subjects: () => ['kv.v1.Entry/default/k'],
        ...more,
      },
      {
        isNested: false,
        origin: () => ({ source }),
        serve: ({ caller }) => void steps.push(`serve ${caller.token}`),
        ...more,
      },
    );
  return { steps, backlog, chain, request };
}

t.test('the filters run in order, and a request that need not wait gets no promise', async (t) => {
  const { steps, chain, request } = setUp();
  t.equal(chain(request({})), undefined);
  t.strictSame(steps, ['audit default', 'forward', 'charge kv', 'serve default']);
});

t.test('a request that a filter refuses is audited, and goes no further', async (t) => {
  const { steps, chain, request } = setUp();
  const refused = request({ source: '192.0.2.1', token: 'own' });
  t.throws(() => chain(refused), /allow_write_http_from/);
  refused.end('permission_denied');
  t.strictSame(steps, ['audit own', 'audited permission_denied']);
});

t.test('work holds its place until it is done, and a parked request until it ends', async (t) => {
  const { backlog, chain, request } = setUp();
  const { open, opened } = latch();
  const [working, parked] = [request({ cost: 10, serve: () => opened }), request({ cost: 'parked' })];
  const done = chain(working);
  chain(parked);
  working.end('canceled');
  await t.rejects(chain(request({ cost: 10 })), /overloaded/);
  t.throws(() => chain(request({ cost: 'parked' })), /too many blocking queries/);
  open();
  await done;
  parked.end('ok');
  t.strictSame([backlog.bytes, backlog.parked], [0, 0]);
});

t.test('a handler that may block counts until it returns, although its client has gone', async (t) => {
  const { backlog, chain, request } = setUp();
  const { open, opened } = latch();
  const handler = request({ cost: 'parked handler', serve: () => opened });
  const done = chain(handler);
  handler.end('canceled');
  t.equal(backlog.parked, 1);
  open();
  await done;
  t.equal(backlog.parked, 0);
});
