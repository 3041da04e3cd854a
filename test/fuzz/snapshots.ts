// Snapshots: damaged outside and inside the gzip, and whole ones with bad rows.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { gunzipSync, gzipSync } from 'node:zlib';
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import t from 'tap';
import { FrameSchema } from '../../gen/praetor/snapshot/v1/snapshot_pb.js';
import { StoredResourceSchema } from '../../gen/praetor/storage/v1/storage_pb.js';
import { withLength } from '../../internal/lib/net/frames.js';
import { readSnapshot } from '../../internal/storage/snapshot/file.js';
import { createSession, instance, must, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';
import { assertClear, assertNoErrors, extremes, fuzz } from './harness.js';
import { below, emptyFields, mutateBytes, mutateText, nested, ODD_DOUBLES, ODD_TEXTS } from './mutators.js';

const LINE = Buffer.from('praetor snapshot 1\n');
const READS = ['kv/?recurse', 'catalog/nodes', 'health/service/web', 'session/list'];

const frame = (name, value) =>
  withLength(toBinary(FrameSchema, create(FrameSchema, { content: { case: name, value } })));
const start = (index) => frame('start', { index, takenAt: {} });
const packed = (frames) => Buffer.concat([LINE, gzipSync(frames)]);

function sealed(...frames) {
  const content = Buffer.concat(frames);
  return packed(Buffer.concat([content, frame('end', { digest: createHash('sha256').update(content).digest() })]));
}

/** A small file that unpacks to `times` copies of these bytes, after `head`. */
const bomb = (head, bytes, times) => Buffer.concat([packed(head), ...Array(times).fill(gzipSync(bytes))]);

function changed({ key, value }, change) {
  const stored = fromBinary(StoredResourceSchema, value);
  return { key, value: toBinary(StoredResourceSchema, { ...stored, ...change(stored) }) };
}

const spoilRow = (random, row) =>
  random.pick([
    () => ({ ...row, key: mutateText(random, row.key, [' ']) }),
    () => ({ ...row, value: mutateBytes(random, row.value) }),
    () => changed(row, ({ data }) => ({ data: mutateBytes(random, data) })),
    () => changed(row, () => ({ [random.pick(['version', 'createIndex', 'modifyIndex'])]: random.pick(ODD_DOUBLES) })),
    () => changed(row, () => ({ uid: random.pick(ODD_TEXTS) })),
  ])();

t.test('snapshots', async (t) => {
  const server = await serverFor(t);
  const { http } = server;
  await register(http, 'one', instance('web'));
  await must(http.put(`/v1/kv/a?acquire=${await createSession(http, { Node: 'one', Checks: [] })}`, 'saved'));
  const file = (await http.get('/v1/snapshot')).bytes;
  const rows = [];
  await readSnapshot([file], (more) => void rows.push(...more));

  /** A refused file leaves the state as it was, and an accepted one leaves a state that can be read and written. */
  async function restore(bytes) {
    await must(http.put('/v1/kv/mark', 'current'));
    const { status, text } = await http.put('/v1/snapshot', bytes);
    const mark = await http.get('/v1/kv/mark?raw');
    assert(Number.isSafeInteger(mark.index + 1e9), `the index is ${mark.index}`);
    assert.equal(mark.status, status === 200 ? 404 : 200);
    for (const path of status === 200 ? READS : []) {
      const answer = await http.get(`/v1/${path}`);
      assert(answer.status < 500 && answer.index <= mark.index + 100, `${path}: ${answer.index} ${answer.text}`);
      assert.doesNotMatch(answer.text, /Index": ?(null|-|[\d]+[.e])/);
    }
    assertNoErrors(server);
    if (status === 200) return undefined;
    assert([400, 413].includes(status), text);
    assertClear(text);
    return text;
  }

  await fuzz(t, 'damaged files', 15, (random) => mutateBytes(random, file), restore);
  const frames = gunzipSync(file.subarray(LINE.length));
  await fuzz(t, 'damaged frames', 15, (random) => packed(mutateBytes(random, frames)), restore);
  const taken = 1e6;
  const withBadRow = (random) => {
    const chosen = below(random, rows.length);
    return rows.with(chosen, spoilRow(random, rows[chosen]));
  };
  await fuzz(t, 'bad rows', 20, withBadRow, (rows) => restore(sealed(start(taken), frame('rows', { rows }))));

  const withRow = (row) => sealed(start(taken), frame('rows', { rows: [row] }));
  const MIB = 2 ** 20;
  const padded = (n) =>
    withLength(
      Buffer.concat([
        frame('rows', { rows: [{ ...rows[0], key: `r t p n ${n}` }] }).subarray(4),
        nested(9, Buffer.alloc(MIB)),
      ]),
    );
  await extremes(
    t,
    [
      ['a whole one', withRow(rows[0]), /accepted/],
      ...[-5, 0.5, 2 ** 53 - 1].map((index) => [`the index ${index}`, sealed(start(index)), /no valid index/]),
      ['a row with no index', withRow(changed(rows[0], () => ({ createIndex: Number.NaN }))), /no valid index/],
      ['a row from the future', withRow(changed(rows[0], () => ({ modifyIndex: 2 ** 50 }))), /no valid index/],
      ['a key with too few parts', withRow({ ...rows[0], key: 'r short' }), /out of place/],
      ['a frame of a gibibyte', bomb(Buffer.of(0x3f, 255, 255, 255), Buffer.alloc(MIB), 1024), /longer than/],
      ['millions of rows in a frame', sealed(start(1), withLength(nested(2, emptyFields(1, 16 * MIB)))), /fields/],
      ['endless frames with no rows', bomb(start(1), Buffer.alloc(6e5, frame('rows', {})), 1000), /no rows/],
      [
        'frames that are all padding',
        packed(Buffer.concat([start(taken), padded(1), padded(2)])),
        /more than its rows/,
      ],
    ],
    restore,
  );
});
