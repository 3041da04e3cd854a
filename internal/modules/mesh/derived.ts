// Stores resources that are derived from the config entries, so that the resource service can list and watch them. It
// also reports in each entry's status whether the services that it names exist. No /v1 answer waits for this, since
// those are computed from the entries themselves.
import { create, type DescMessage, type MessageShape } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { SubjectSchema } from '../../../gen/praetor/mesh/v1/calls_pb.js';
import { DiscoveryChainSchema, GatewayLinksSchema } from '../../../gen/praetor/mesh/v1/derived_pb.js';
import * as sdk from '../../../sdk/authoring.js';
import { hasCode, messageOf } from '../../lib/errors.js';
import { Service, ServiceSummary } from '../catalog/index.js';
import { compileChain } from './chain/compile.js';
import { subjectAt } from './chain/targets.js';
import * as types from './entries/types.js';
import { linked, linksOf, statedLinks } from './gateways.js';
import { settingsIn } from './settings.js';
import { ANY, type Subject, subjectKey } from './subject.js';

const RESOLVED = 'Resolved';

interface Derivation<S extends DescMessage> {
  readonly controller: string;
  readonly kind: string;
  readonly schema: S;
  /** There is a derived resource for each name that has an entry of one of these. */
  readonly from: readonly sdk.ResourceType[];
  /** `needs` are the services that ought to be registered. */
  derive(view: sdk.View, subject: Subject): { data: MessageShape<S>; needs: readonly Subject[]; fault?: string };
}

const chains = derivation({
  controller: 'mesh/chains',
  kind: 'DiscoveryChain',
  schema: DiscoveryChainSchema,
  from: [types.ServiceRouter, types.ServiceSplitter, types.ServiceResolver],
  derive(view, subject) {
    const [stored, { datacenter }] = [types.entriesIn(view), settingsIn(view)];
    const consulted = new Set<string>();
    const entries: types.Entries = (type, at) => {
      if (type.scope === 'namespace') consulted.add(subjectKey(at));
      return stored(type, at);
    };
    try {
      const data = compileChain(entries, subject, datacenter);
      const local = Object.values(data.targets).filter((target) => target.datacenter === datacenter);
      return { data, needs: local.map(subjectAt) };
    } catch (error) {
      if (!hasCode(error, 'invalid_argument')) throw error;
      const data = create(DiscoveryChainSchema, {
        serviceName: subject.name,
        namespace: subject.namespace,
        datacenter,
        consulted: [...consulted],
      });
      return { data, needs: [], fault: messageOf(error) };
    }
  },
});

const links = derivation({
  controller: 'mesh/gateways',
  kind: 'GatewayLinks',
  schema: GatewayLinksSchema,
  from: [types.IngressGateway, types.TerminatingGateway],
  derive(view, gateway) {
    const stated = statedLinks(view, gateway).map(linked);
    const data = create(GatewayLinksSchema, {
      name: gateway.name,
      links: linksOf(view, gateway),
      consulted: [...new Set(stated.map(subjectKey))],
    });
    // A name that an entry redirects or splits need have no instances of its own.
    const isVirtual = (subject: Subject): boolean => chains.from.some((type) => types.entriesIn(view)(type, subject));
    return { data, needs: stated.filter((subject) => subject.name !== ANY && !isVirtual(subject)) };
  },
});

/**
 * Triggers a new derivation when a service gets its first instance or loses its last. A watch would fire for every
 * instance.
 */
const noticeServices = sdk.defineReaction({
  to: ServiceSummary,
  run(tx, before, after) {
    const id = before && after ? undefined : (before ?? after)?.id;
    if (!id) return;
    for (const type of [chains.type, links.type] as sdk.ResourceType<DescMessage, 'consulted'>[])
      for (const value of keysFor(id))
        for (const { id: derived, data } of tx.list(type, { namespace: ANY, match: { index: 'consulted', value } }))
          tx.write(type, { ...derived, data, metadata: { servicesChangedAt: String(tx.index) } });
  },
});

export const derivedModule = sdk.defineModule({
  types: [chains.type, links.type],
  commands: [chains.command, links.command],
  controllers: [chains.controller, links.controller],
  reactions: [noticeServices],
});

function derivation<S extends DescMessage>({
  controller: name,
  kind,
  schema,
  from,
  derive,
}: Derivation<S>): {
  type: sdk.ResourceType<S, 'consulted'>;
  from: readonly sdk.ResourceType[];
  command: sdk.Command;
  controller: sdk.Controller;
} {
  const type = derivedType(kind, schema);
  const command = sdk.defineCommand({
    name: `mesh.derive-${kind}`,
    input: SubjectSchema,
    output: EmptySchema,
    run(tx, { namespace, name: key }) {
      refuseUnlessSystem(undefined, tx);
      const sources = from.flatMap((each) => tx.get(each, { namespace, name: key }) ?? []);
      if (sources.length === 0) {
        tx.delete(type, { namespace, name: key });
        return {};
      }
      const { data, needs, fault } = derive(tx, { namespace, name: types.nameOf(sources[0]?.data) });
      const derived = tx.write(type, { namespace, name: key, data });
      for (const resource of [derived, ...sources]) tx.writeStatus(resource, name, [verdictOf(tx, needs, fault)]);
      return {};
    },
  });
  const again = async ({ run }: sdk.ControllerContext, { namespace, name: key }: Subject): Promise<void> =>
    void (await run(command, { namespace, name: key }));
  const restingOn = async ({ id }: sdk.Resource, { client }: sdk.ControllerContext): Promise<sdk.Target[]> => {
    const matches =
      id.type === types.ProxyDefaults.id
        ? [undefined]
        : keysFor(id).map((value) => ({ index: 'consulted' as const, value }));
    const found = await Promise.all(matches.map((match) => client.list(type, { namespace: ANY, match })));
    return [...found.flat().map((each) => each.id), ...(from.some((each) => each.id === id.type) ? [id] : [])].map(
      ({ namespace, name }) => ({ namespace, name }),
    );
  };
  const watched = new Set([
    ...from,
    types.ProxyDefaults,
    types.ServiceDefaults,
    types.ServiceRouter,
    types.ServiceSplitter,
    types.ServiceResolver,
  ]);
  const controller = sdk.defineController({
    name,
    for: type,
    watches: [...watched].map((each: sdk.ResourceType) => sdk.watching(each, restingOn)),
    reconcile: (context) => again(context, context.resource.id),
    reconcileAbsent: (context) => again(context, context.key),
  });
  return { type, from, command, controller };
}

function derivedType<S extends DescMessage>(kind: string, schema: S): sdk.ResourceType<S, 'consulted'> {
  return sdk.defineType({
    group: 'mesh',
    version: 'v1',
    kind,
    schema,
    scope: 'namespace',
    allowsFinalizers: false,
    authorizeFirst: true,
    indexes: { consulted: (data) => Reflect.get(data, 'consulted') as string[] },
    validateName() {},
    validate: refuseUnlessSystem,
    validateDelete: refuseUnlessSystem,
    authorize({ key, access, data }, authorizer) {
      // A gateway's expanded wildcards would reveal services that the caller may not read.
      const named = data && 'links' in data ? (data.links as Parameters<typeof linked>[0][]).map(linked) : [];
      return [key, ...named].every((subject) => authorizer.allows(types.onService(subject, access)));
    },
  });
}

function refuseUnlessSystem(_: unknown, { caller }: { readonly caller: sdk.Caller }): void {
  if (!caller.system)
    throw new sdk.PraetorError(
      'permission_denied',
      'Permission denied: the servers keep these. Change the config entries instead',
    );
}

function keysFor(service: Subject): string[] {
  return [subjectKey(service), subjectKey({ ...service, name: ANY })];
}

function verdictOf(
  view: sdk.View,
  needs: readonly Subject[],
  fault: string | undefined,
): ReturnType<typeof sdk.condition> {
  if (fault) return sdk.condition(RESOLVED, false, 'InvalidChain', fault);
  const isAbsent = ({ namespace, name }: Subject): boolean =>
    view.list(Service, { namespace, match: { index: 'name', value: name.toLowerCase() }, limit: 1 }).length === 0;
  const absent = [...new Set(needs.filter(isAbsent).map(subjectKey))];
  return absent.length > 0
    ? sdk.condition(RESOLVED, false, 'UnknownService', `no instance is registered of: ${absent.join(', ')}`)
    : sdk.condition(RESOLVED, true);
}
