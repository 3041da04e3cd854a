// The entries' types, with who may read and write each. kinds.ts adds what a write must pass.
import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import * as pb from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import {
  type Authorizer,
  defineType,
  type Permission,
  type ResourceType,
  type View,
} from '../../../../sdk/authoring.js';
import { ANY, DEFAULT, type Subject } from '../subject.js';

export const GLOBAL: Subject = { namespace: DEFAULT, name: 'global' };
export const MESH: Subject = { namespace: DEFAULT, name: 'mesh' };

/** Finds the entry of a kind for a service. */
export type Entries = <S extends DescMessage>(
  type: ResourceType<S>,
  subject: Subject,
) => Readonly<MessageShape<S>> | undefined;

export function entriesIn({ system }: View): Entries {
  return (type, { namespace, name }) => system.get(type, { namespace, name: name.toLowerCase() })?.data;
}

type Mention = Partial<Subject>;

const common = { group: 'config', version: 'v1', allowsFinalizers: false, authorizeFirst: true } as const;
const MESH_WRITE: Permission = { kind: 'mesh', namespace: '', name: '', access: 'write' };

const ofWholeMesh = {
  ...common,
  scope: 'partition',
  authorize: ({ access }, authorizer) => access === 'read' || authorizer.allows(MESH_WRITE),
} satisfies Partial<ResourceType>;

export const ProxyDefaults = defineType({ ...ofWholeMesh, kind: 'ProxyDefaults', schema: pb.ProxyDefaultsSchema });
export const Mesh = defineType({ ...ofWholeMesh, kind: 'Mesh', schema: pb.MeshSchema });

export const ServiceDefaults = ofService('ServiceDefaults', pb.ServiceDefaultsSchema, () => []);

export const ServiceResolver = ofService('ServiceResolver', pb.ServiceResolverSchema, ({ redirect, failover }) =>
  [redirect, ...Object.values(failover).flatMap((each) => [each, ...each.targets])].map(mentionIn),
);

export const ServiceSplitter = ofService('ServiceSplitter', pb.ServiceSplitterSchema, ({ splits }) =>
  splits.map(mentionIn),
);

export const ServiceRouter = ofService('ServiceRouter', pb.ServiceRouterSchema, ({ routes }) =>
  routes.map(({ destination }) => mentionIn(destination)),
);

export const IngressGateway = ofService(
  'IngressGateway',
  pb.IngressGatewaySchema,
  ({ listeners }) => listeners.flatMap(({ services }) => services),
  MESH_WRITE,
);

export const TerminatingGateway = ofService(
  'TerminatingGateway',
  pb.TerminatingGatewaySchema,
  ({ services }) => services,
  MESH_WRITE,
);

export const ServiceIntentions = defineType({
  ...common,
  kind: 'ServiceIntentions',
  schema: pb.ServiceIntentionsSchema,
  scope: 'namespace',
  indexes: {
    source: ({ sources }) => [...new Set(sources.map(({ name }) => name))],
    id: ({ sources }) => sources.map(({ legacyId }) => legacyId).filter(Boolean),
  },
  authorize: ({ key, data, access }, authorizer) =>
    allowsAnyCase(authorizer, onIntentions({ namespace: key.namespace, name: data?.name || key.name }, access)),
});

/** To write the intentions of "*" is to write those of every service. */
export function onIntentions({ namespace, name }: Subject, access: Permission['access']): Permission {
  const isAll = name === ANY && access === 'write';
  return { kind: 'intention', namespace, name: isAll ? '' : name, access, subtree: isAll };
}

export function onService({ namespace, name }: Subject, access: Permission['access']): Permission {
  return { kind: 'service', namespace, name, access };
}

/** Entries are looked up in any letter case, so a capital letter must not bypass a rule on the lower-case name. */
function allowsAnyCase(judge: Pick<Authorizer, 'allows'>, permission: Permission): boolean {
  return judge.allows(permission) && judge.allows({ ...permission, name: permission.name.toLowerCase() });
}

export function demandAnyCase(view: View, permission: Permission): void {
  for (const name of [permission.name, permission.name.toLowerCase()]) view.demand({ ...permission, name });
}

/** The entries of a type that may name a service. Some that do not may be among them. */
export function mentioning<S extends DescMessage>(
  view: View,
  type: ResourceType<S, 'mentions'>,
  name: string,
): Subject[] {
  const found = view.system.list(type, { namespace: ANY, match: { index: 'mentions', value: name.toLowerCase() } });
  return found.map(({ id, data }) => ({ namespace: id.namespace, name: nameOf(data) }));
}

/** Every entry has a name, in the letter case that it was written in. */
export function nameOf(data: object | undefined): string {
  return data && 'name' in data ? String(data.name) : '';
}

function mentionIn(reference: { service: string; namespace: string } | undefined): Mention {
  return { name: reference?.service ?? '', namespace: reference?.namespace ?? '' };
}

/** Unless `toWrite` says otherwise, one is written by who may write its service and read those that it leads to. */
function ofService<S extends DescMessage>(
  kind: string,
  schema: S,
  mentions: (data: Readonly<MessageShape<S>>) => readonly Mention[],
  toWrite?: Permission,
): ResourceType<S, 'mentions'> {
  const mayLeadTo = (data: Readonly<MessageShape<S>>, own: Subject, authorizer: Authorizer): boolean =>
    mentions(data).every(({ name, namespace }) =>
      authorizer.allows(onService({ name: name || own.name, namespace: namespace || own.namespace }, 'read')),
    );
  return defineType({
    ...common,
    kind,
    schema,
    scope: 'namespace',
    indexes: { mentions: (data, own) => [...new Set(mentions(data).map(({ name }) => name?.toLowerCase() || own))] },
    authorize({ key, data, access, change }, authorizer) {
      const own = { namespace: key.namespace, name: nameOf(data) || key.name };
      if (access === 'write' && toWrite) return authorizer.allows(toWrite);
      return (
        allowsAnyCase(authorizer, onService(own, access)) && (!change || !data || mayLeadTo(data, own, authorizer))
      );
    },
  });
}
