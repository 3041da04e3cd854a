import { PreparedQuerySchema, type PreparedQuery as QueryData } from '../../../gen/praetor/query/v1/query_pb.js';
import { type Authorizer, defineReaction, defineType, type Resource, type View } from '../../../sdk/authoring.js';
import { orInvalid, quote } from '../../lib/errors.js';
import { checkUuidName } from '../../lib/text/uuid.js';
import { parseDuration } from '../../lib/time/duration.js';
import { Session } from '../session/index.js';
import { filledIn } from './template.js';

const HIDDEN_TOKEN = '<hidden>';
const MANAGE_ACLS = { kind: 'acl', namespace: '', name: '', access: 'write' } as const;

/** A stored look-up of a service's healthy instances. */
export const PreparedQuery = defineType({
  group: 'query',
  version: 'v1',
  kind: 'PreparedQuery',
  schema: PreparedQuerySchema,
  scope: 'partition',
  allowsFinalizers: false,
  authorizeFirst: true,
  indexes: {
    name: ({ name, template }) => (name || template ? name.toLowerCase() : undefined),
    kind: ({ template }) => template && 'template',
    session: ({ session }) => session || undefined,
  },
  validateName: checkUuidName,
  mutate: (data) => ({ ...data, session: data.session.toLowerCase() }),
  validate(data, { key, view }) {
    const { name, session, template, token, service, dnsTtl } = data;
    if (!name && !session && !template) throw new Error('a query needs a Name, or a Session that it ends with');
    if (session && !view.get(Session, session)) throw new Error(`invalid session ${quote(session)}`);
    if (token === HIDDEN_TOKEN) throw new Error('its Token is the mark of a hidden one: give the real token, or none');
    if (!service?.service) throw new Error('Service.Service is required');
    if (service.failoverTargets.length > 0 && (service.failoverNearestN > 0 || service.failoverDatacenters.length > 0))
      throw new Error('Service.Failover.Targets cannot be combined with NearestN or Datacenters');
    if (dnsTtl && orInvalid('DNS.TTL', () => parseDuration(dnsTtl)) < 0) throw new Error('DNS.TTL cannot be negative');
    if (template) filledIn(data, name);
    const twin = name || template ? (view.get(PreparedQuery, name.toLowerCase()) ?? named(view, name)) : undefined;
    if (twin && twin.id.name !== key.name)
      throw new Error(name ? `the name ${quote(name)} is taken` : 'there can be only one template with no name');
  },
  // A query with no name is guarded by its ID being hard to guess, so only those who manage ACLs may find it in a list.
  authorize({ access, data }, authorizer) {
    if (!data) return true;
    if (isNameless(data)) return access === 'write' || authorizer.allows(MANAGE_ACLS);
    return authorizer.allows({ kind: 'query', namespace: '', name: data.name, access });
  },
  redact: ({ data }, authorizer) => redacted(data, authorizer),
});

export function isNameless({ name, template }: QueryData): boolean {
  return !name && !template;
}

export function redacted(data: QueryData, authorizer: Authorizer): QueryData {
  return data.token === '' || authorizer.allows(MANAGE_ACLS) ? data : { ...data, token: HIDDEN_TOKEN };
}

export const endWithSession = defineReaction({
  to: Session,
  run(tx, before, after) {
    if (!before || after) return;
    for (const { id } of tx.list(PreparedQuery, { match: { index: 'session', value: before.id.name } }))
      tx.delete(PreparedQuery, id);
  },
});

export function named(view: View, name: string): Resource<QueryData> | undefined {
  return view.list(PreparedQuery, { match: { index: 'name', value: name.toLowerCase() } })[0];
}
