import { create } from '@bufbuild/protobuf';
import { type Pair, PairSchema } from '../../../../gen/praetor/kv/v1/commands_pb.js';
import { KeysSchema } from '../../../../gen/praetor/migration/v1/migration_pb.js';
import { quote } from '../../../lib/errors.js';
import type { HttpApi } from '../../../lib/http/http-api.js';
import type { JsonObject } from '../../../lib/json/exact.js';
import { lenient, shape } from '../../../lib/json/shape.js';
import { type Calls, Refused } from './calls.js';
import { keyNames, keysIndex, readChanges } from './keys.js';

const CALL = { keys: 250, bytes: 2 ** 18 };

const { string, bytes, uint64 } = shape;
const entryShape = lenient({
  Key: string,
  Value: bytes,
  Flags: uint64,
  Session: string,
  LockIndex: uint64,
  CreateIndex: uint64,
  ModifyIndex: uint64,
});

/** Praetor's copy of Consul's keys. No client sees it before the cut-over. */
export class KeyCopy {
  /** The copy has every change up to this index of Consul's. */
  index = 0;
  readonly locked = new Set<string>();
  /** The last keys that were copied, which show who is writing. */
  lastChanged: string[] = [];

  constructor(
    private readonly consul: HttpApi,
    private readonly calls: Calls,
    private readonly attempt: string,
    readonly names: Set<string>,
  ) {}

  /** Resolves to false if there was nothing to do. */
  async catchUp(): Promise<boolean> {
    const { consul, calls, attempt } = this;
    const index = await keysIndex(consul);
    if (index === this.index) return false;
    const names = await keyNames(consul);
    // Consul shows a byte that is not UTF-8 as U+FFFD, so such a key's real name is unknown.
    const garbled = names.find((name) => name.includes('\ufffd'));
    if (garbled) throw new Refused(`the key ${quote(garbled)} is not UTF-8: rename or delete it`);
    const present = new Set(names);
    const deleted = [...this.names].filter((name) => !present.has(name));
    this.lastChanged = deleted.slice(0, CALL.keys);
    for (let start = 0; start < deleted.length; start += CALL.keys)
      await calls.run('stage', KeysSchema, { attempt, deleted: deleted.slice(start, start + CALL.keys) });
    for (const name of deleted) for (const set of [this.names, this.locked]) set.delete(name);
    // The index falls if a snapshot was restored.
    await readChanges(consul, names, index < this.index ? 0 : this.index, (entries) => this.#write(entries));
    this.index = index;
    return true;
  }

  async #write(entries: readonly JsonObject[]): Promise<void> {
    let [written, size]: [Pair[], number] = [[], 0];
    for (const [position, json] of entries.entries()) {
      const {
        Key: key,
        Value: value,
        Flags: flags,
        Session: session,
        LockIndex: lockIndex,
        CreateIndex,
        ModifyIndex,
      } = entryShape(json, 'a key');
      written.push(
        create(PairSchema, {
          key,
          entry: { value, flags, session, lockIndex },
          createIndex: CreateIndex,
          modifyIndex: ModifyIndex,
        }),
      );
      size += key.length + value.length;
      this.names.add(key);
      if (session) this.locked.add(key);
      else this.locked.delete(key);
      if (this.lastChanged.length < CALL.keys) this.lastChanged.push(key);
      if (written.length < CALL.keys && size < CALL.bytes && position < entries.length - 1) continue;
      await this.calls.run('stage', KeysSchema, { attempt: this.attempt, written });
      [written, size] = [[], 0];
    }
  }
}
