import assert from 'node:assert/strict';
import { rowsOf, type Subject } from './subject.js';

/** What every backend must do as the only server of its storage. */
export const singleServerCases: Record<string, (subject: Subject) => Promise<void>> = {
  async 'new storage loads no rows, and its only server comes to lead'(subject) {
    assert.deepEqual(await subject.reopen(), new Map());
    assert.deepEqual(subject.backend.standing(), { leading: true, leaderKnown: true, lastContactMs: 0 });
    await subject.backend.barrier('consistent');
  },

  async 'writes and removals outlast a restart'(subject) {
    await subject.reopen();
    await subject.commit({ a: '1', b: '2', c: '3' });
    await subject.commit({ a: 'changed', b: undefined, never: undefined });
    assert.deepEqual(await subject.reopen(), rowsOf({ a: 'changed', c: '3' }));
    await subject.commit({ d: '4' });
    assert.deepEqual(await subject.reopen(), rowsOf({ a: 'changed', c: '3', d: '4' }));
  },

  async 'the transactions of a batch take effect in order'(subject) {
    await subject.reopen();
    await subject.commit(
      { kept: 'first', dropped: 'x', revived: 'x' },
      { kept: 'second', dropped: undefined, revived: undefined },
      { revived: 'again' },
    );
    assert.deepEqual(await subject.reopen(), rowsOf({ kept: 'second', revived: 'again' }));
  },

  async 'keys and values come back exactly'(subject) {
    const everyByte = Uint8Array.from({ length: 256 }, (_, byte) => byte);
    const writes = { 'a//b/': '', 'größe 🙂 \uffff': everyByte, 'nul\0': 'x', ['k'.repeat(5000)]: 'v'.repeat(600_000) };
    await subject.reopen();
    await subject.commit(writes);
    assert.deepEqual(await subject.reopen(), rowsOf(writes));
  },

  async 'a batch of many thousand rows is stored whole'(subject) {
    const writes = Object.fromEntries(Array.from({ length: 20_000 }, (_, n) => [`key/${n}`, `value ${n}`.padEnd(200)]));
    await subject.reopen();
    await subject.commit(writes);
    assert.deepEqual(await subject.reopen(), rowsOf(writes));
  },

  async 'a committed batch is handed to the replica once, as the same object, and an empty one is not'(subject) {
    await subject.reopen();
    const batch = await subject.commit({ a: '1' });
    assert.equal(subject.applied[0], batch);
    await subject.commit();
    await subject.backend.barrier('consistent');
    assert.equal(subject.applied.length, 1);
  },

  async 'a batch that replaces the state is loaded, and leaves no earlier row'(subject) {
    await subject.reopen();
    await subject.commit({ a: '1', b: '2' });
    await subject.backend.commit([{ ...subject.transactionOf({ b: 'new', c: '3' }), replaces: true }]);
    assert.deepEqual(subject.rows, rowsOf({ b: 'new', c: '3' }));
    await subject.commit({ d: '4' });
    assert.deepEqual(await subject.reopen(), rowsOf({ b: 'new', c: '3', d: '4' }));
  },

  async 'a load that the replica refuses fails the open, and changes nothing'(subject) {
    await subject.reopen();
    await subject.commit({ a: '1' });
    await assert.rejects(subject.reopen(new Error('refused by the replica')), /refused by the replica/);
    assert.deepEqual(await subject.reopen(), rowsOf({ a: '1' }));
  },
};
