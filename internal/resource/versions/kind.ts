// All versions of a kind share one row for each resource, under the ID of the kind's first version. The row holds the
// data in one version, and also in each other version that a conversion would not reproduce. So no version loses
// anything, whichever is stored, and whichever a caller writes in.
import { createHash } from 'node:crypto';
import { create, type DescMessage, type Message, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { sameData } from '../../lib/collections/plain-data.js';
import { messageOf, orInvalid, PraetorError } from '../../lib/errors.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import type { IndexEntry, Resource, Stored } from '../../storage/resource.js';
import type { ResourceType } from '../contracts.js';
import { describeKey } from '../naming.js';
import { closeData, openData, schemaOf, storageIdOf } from '../schemas.js';
import { mergeWrite } from './merge.js';

/** One resource's data in every version, by the version's name. These are messages of the versions' real schemas. */
export type Forms = ReadonlyMap<string, Message>;

/** The registered versions of a kind that needs more than its key and its data stored. */
export class Kind {
  readonly storageId: string;
  /** Index entries are stored with the resources, since a load cannot run a run-time type's indexes. */
  readonly storesIndexes: boolean;
  #indexDigest: string | undefined;
  readonly #firstVersion: string;
  readonly #shown = new Map<string, WeakMap<Stored, Resource>>();

  constructor(readonly versions: readonly [ResourceType, ...ResourceType[]]) {
    this.storageId = storageIdOf(versions[0]);
    this.#firstVersion = this.storageId.split('.')[1] ?? '';
    this.storesIndexes = versions.some(
      ({ runtimeSchema, indexes = {} }) => runtimeSchema && Object.keys(indexes).length > 0,
    );
  }

  /** It changes whenever stored index entries may have to. Empty if none are stored. */
  get indexDigest(): string {
    const lines = (): string[] =>
      this.versions.flatMap(({ version, declared }) =>
        (declared?.lines ?? [])
          .filter((line) => /^the (index|conversion) /.test(line))
          .map((line) => `${version} ${line}`),
      );
    this.#indexDigest ??= this.storesIndexes
      ? createHash('sha256').update(lines().sort().join('\n')).digest('hex').slice(0, 16)
      : '';
    return this.#indexDigest;
  }

  /** The version of this name, or else the first, or else any. */
  versionOr(name: string | undefined): ResourceType {
    return this.#version(name) ?? this.#version(this.#firstVersion) ?? this.versions[0];
  }

  versionIn({ extras }: Stored): string {
    return extras?.dataVersion || this.#firstVersion;
  }

  /** The resource as callers of one version see it. */
  show(asked: ResourceType, stored: Stored): Resource {
    // A watch may have begun before the type was registered again.
    const type = this.#version(asked.version) ?? asked;
    const isAsStored = this.versionIn(stored) === type.version;
    if (isAsStored && type.id === this.storageId) return stored;
    const cache = this.#shown.get(type.version) ?? new WeakMap<Stored, Resource>();
    this.#shown.set(type.version, cache);
    const known = cache.get(stored);
    if (known) return known;
    const { extras: _, ...resource } = stored;
    const data = isAsStored ? stored.data : closeData(type, this.#formOf(stored, type));
    const shown = { ...resource, id: { ...stored.id, type: type.id }, data };
    cache.set(stored, shown);
    return shown;
  }

  formsOf(stored: Stored): Forms {
    return new Map(this.versions.map((type) => [type.version, this.#formOf(stored, type)]));
  }

  /** What each version holds once `data` has been written in the version of `type`. */
  formsAfterWrite(type: ResourceType, data: Message, stored: Stored | undefined): Forms {
    const written = openData(type, data);
    const seen = stored && this.versions.length > 1 ? this.#formOf(stored, type) : undefined;
    const formIn = (other: ResourceType): Message => {
      const converted = orInvalid(`the data has no form in ${other.id}`, () => this.#convert(type, other, written));
      if (!stored || !seen) return converted;
      try {
        return mergeWrite(schemaOf(other), {
          stored: this.#formOf(stored, other),
          seen: this.#convert(type, other, seen),
          written: converted,
        });
      } catch {
        // The former data cannot be converted, so there is nothing to keep. This write is what repairs that.
        return converted;
      }
    };
    return new Map(
      this.versions.map((other) => [other.version, other.version === type.version ? written : formIn(other)]),
    );
  }

  /** The resource to store, with its data in the version `target`. */
  store(resource: Resource, forms: Forms, target: ResourceType): Stored {
    const formIn = ({ version }: ResourceType): Message => forms.get(version) as Message;
    const isReproduced = (other: ResourceType): boolean =>
      sameData(
        orInvalid(`the data has no form in ${other.id}`, () => this.#convert(target, other, formIn(target))),
        formIn(other),
      );
    const lossy = this.versions.filter((other) => other.version !== target.version && !isReproduced(other));
    const extras = {
      dataVersion: target.version === this.#firstVersion ? '' : target.version,
      otherVersions: Object.fromEntries(
        lossy.map((other) => [other.version, toBinary(schemaOf(other), formIn(other))]),
      ),
      indexEntries: this.storesIndexes
        ? this.versions.flatMap((type) => this.#entriesOf(type, closeData(type, formIn(type)), resource.id.name))
        : [],
    };
    const hasExtras = extras.dataVersion !== '' || lossy.length > 0 || extras.indexEntries.length > 0;
    const id = { ...resource.id, type: this.storageId };
    return { ...resource, id, data: closeData(target, formIn(target)), extras: hasExtras ? extras : undefined };
  }

  /** For a kind in a module, whose indexes are built as the state is loaded. */
  indexEntries(stored: Stored): IndexEntry[] {
    return this.versions.flatMap((type) =>
      type.indexes && Object.keys(type.indexes).length > 0
        ? this.#entriesOf(type, this.show(type, stored).data, stored.id.name)
        : [],
    );
  }

  #entriesOf(type: ResourceType, data: Message, name: string): IndexEntry[] {
    return Object.entries(type.indexes ?? {}).flatMap(([index, valuesOf]) =>
      [orInvalid(`the index ${index} failed`, () => valuesOf(data, name)) ?? []]
        .flat()
        .map((value): IndexEntry => [storedIndexName(type, index), value]),
    );
  }

  #version(name: string | undefined): ResourceType | undefined {
    return this.versions.find(({ version }) => version === name);
  }

  #formOf(stored: Stored, type: ResourceType): Message {
    const kept = stored.extras?.otherVersions[type.version];
    if (kept) return fromBinary(schemaOf(type), kept);
    const own = this.#version(this.versionIn(stored));
    if (!own) throw unreadable(stored, this.versionIn(stored));
    try {
      return this.#convert(own, type, openData(own, stored.data));
    } catch (cause) {
      const message = `${describeKey(stored.id)} cannot be converted to ${type.version}: ${messageOf(cause)}`;
      throw new PraetorError('failed_precondition', message, { cause });
    }
  }

  /** The versions form a tree, so the way leads down to the two versions' common ancestor, and up from there. */
  #convert(from: ResourceType, to: ResourceType, data: Message): Message {
    const lineOf = (type: ResourceType): ResourceType[] => {
      const base = this.#version(type.conversion?.from.version);
      return base ? [type, ...lineOf(base)] : [type];
    };
    const [downward, upward] = [lineOf(from), lineOf(to)];
    const isIn = (line: readonly ResourceType[]) => (type: ResourceType) =>
      line.some(({ version }) => version === type.version);
    if (!downward.some(isIn(upward))) throw new Error(`no conversion leads from ${from.version} to ${to.version}`);
    let converted = data;
    for (const { conversion } of downward.filter((type) => !isIn(upward)(type)))
      if (conversion?.down) converted = normalized(conversion.from, conversion.down(converted));
    for (const type of upward.filter((each) => !isIn(downward)(each)).reverse())
      if (type.conversion?.up) converted = normalized(type, type.conversion.up(converted));
    return converted;
  }
}

/** A function may return a message of the other version, or share parts with its argument. */
function normalized(type: ResourceType, init: MessageInitShape<DescMessage>): Message {
  const schema = schemaOf(type);
  return fromBinary(schema, toBinary(schema, create(schema, init)));
}

/** Two versions may each have an index of one name. */
export function storedIndexName({ storedUnder, version }: ResourceType, index: string): string {
  return storedUnder ? `${version}/${index}` : index;
}

/** The resource as callers of `type` see it. `kind` is absent for a type that has one version. */
export function shownAs(kind: Kind | undefined, type: ResourceType, stored: Stored): Resource {
  if (kind) return kind.show(type, stored);
  if (stored.extras?.dataVersion) throw unreadable(stored, stored.extras.dataVersion);
  return stored;
}

function unreadable({ id }: Stored, version: string): PraetorError {
  return new PraetorError(
    'failed_precondition',
    `${describeKey(id)} is stored in ${version}, which is not registered: bring that version back`,
  );
}
