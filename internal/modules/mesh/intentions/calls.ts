// One intention is one source of a service-intentions entry.

import { randomUUID } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import * as calls from '../../../../gen/praetor/mesh/v1/calls_pb.js';
import {
  type ServiceIntentions as Data,
  ServiceIntentionsSchema,
  type Source,
  SourceSchema,
} from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import {
  defineCommand,
  defineQuery,
  PraetorError,
  type Resource,
  type Transaction,
  type View,
} from '../../../../sdk/authoring.js';
import { invalid, quote } from '../../../lib/errors.js';
import { isUuid } from '../../../lib/text/uuid.js';
import { demandAnyCase, entriesIn, onIntentions, onService, ServiceIntentions } from '../entries/types.js';
import { settingsIn } from '../settings.js';
import { ANY, type Subject, subjectFrom, subjectKey } from '../subject.js';
import { sourcesFor } from './sources.js';

export interface Intention {
  readonly entry: Resource<Data>;
  readonly destination: Subject;
  /** With its namespace filled in. */
  readonly source: Source;
}

export function intentionsIn(entry: Resource<Data>): Intention[] {
  const destination = { namespace: entry.id.namespace, name: entry.data.name };
  return entry.data.sources.map((source) => ({
    entry,
    destination,
    source: { ...source, namespace: source.namespace || destination.namespace },
  }));
}

/** Whatever the caller may read. */
export function intentionsFor(view: View, { namespace, name }: Subject): Intention[] {
  const entry = view.system.get(ServiceIntentions, { namespace, name: name.toLowerCase() });
  return entry ? intentionsIn(entry) : [];
}

export function findBetween(view: View, source: Subject, destination: Subject): Intention | undefined {
  return intentionsFor(view, destination).find((each) => isSame(each.source, source));
}

export function findById(view: View, id: string): Intention | undefined {
  if (!isUuid(id))
    throw invalid(
      `${quote(id)} is not an intention's ID: a UUID must be 36 characters, in groups of 8, 4, 4, 4 and 12`,
    );
  const entries = view.system.list(ServiceIntentions, { namespace: ANY, match: { index: 'id', value: id } });
  return entries.flatMap(intentionsIn).find(({ source }) => source.legacyId === id);
}

/** The intentions that a proxy needs in order to authorize its callers. */
export const readAdmissions = defineQuery({
  name: 'mesh.admissions',
  input: calls.SubjectSchema,
  output: calls.AdmissionsSchema,
  run(view, given) {
    const destination = subjectFrom(given, view.namespace);
    demandAnyCase(view, onIntentions(destination, 'read'));
    return { sources: sourcesFor(entriesIn(view), destination), allowsByDefault: settingsIn(view).allowsByDefault };
  },
});

/** Fails unless the caller may act as the service. A blocking query on it fails when the caller loses that right. */
export const demandIdentity = defineQuery({
  name: 'mesh.identity',
  input: calls.SubjectSchema,
  output: EmptySchema,
  run(view, given) {
    view.demand(onService(subjectFrom(given, view.namespace), 'write'));
    return {};
  },
});

export const changeIntention = defineCommand({
  name: 'mesh.change-intention',
  input: calls.IntentionChangeSchema,
  output: SourceSchema,
  run(tx, { destination: named, source: given = create(SourceSchema), id, creates, deletes }) {
    const byId = id ? findById(tx, id) : undefined;
    if (id && !byId) throw new PraetorError('not_found', `Intention not found: none has the ID ${quote(id)}`);
    const destination = deletes && byId ? byId.destination : subjectFrom(named, tx.namespace);
    if (destination.namespace === ANY)
      throw invalid('a destination\'s namespace cannot be "*": write an intention for each');
    for (const each of [destination, byId?.destination ?? destination]) demandAnyCase(tx, onIntentions(each, 'write'));
    if (byId && subjectKey(byId.destination) !== subjectKey(destination))
      throw invalid("an intention's destination cannot be changed");
    const source = { ...given, namespace: given.namespace || tx.namespace };
    const twin = findBetween(tx, source, destination);
    if (deletes) return replace(tx, destination, byId ?? twin, undefined);
    if (twin && (creates || (byId && twin.source.legacyId !== id)))
      throw new PraetorError(
        'aborted',
        `duplicate intention found: there is one from ${quote(source.name)} to ${quote(destination.name)}`,
      );
    const old = byId ?? twin;
    const legacyId = creates ? randomUUID() : (old?.source.legacyId ?? '');
    const now = legacyId && tx.now.toISOString();
    return replace(tx, destination, old, {
      ...source,
      legacyId,
      legacyCreateTime: old?.source.legacyCreateTime || now,
      legacyUpdateTime: now,
    });
  },
});

function replace(
  tx: Transaction,
  { namespace, name }: Subject,
  old: Intention | undefined,
  source: Source | undefined,
): Source {
  const target = { namespace, name: name.toLowerCase() };
  const data = tx.system.get(ServiceIntentions, target)?.data ?? create(ServiceIntentionsSchema, { name });
  const position = data.sources.findIndex((each) => old && isSame(subjectFrom(each, namespace), old.source));
  const sources = data.sources.toSpliced(position < 0 ? data.sources.length : position, 1, ...(source ? [source] : []));
  if (sources.length > 0) tx.write(ServiceIntentions, { ...target, data: { ...data, sources } });
  else if (old) tx.delete(ServiceIntentions, target);
  return source ?? create(SourceSchema);
}

function isSame(a: Subject, b: Subject): boolean {
  return a.name === b.name && a.namespace === b.namespace;
}
