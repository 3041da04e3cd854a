// The servers' side of "praetor migrate -follow" and "-cutover". It is part of the composition root, since it sets
// indexes and replaces the endpoints of other modules' routes.
import type { MessageShape } from '@bufbuild/protobuf';
import { toBinary } from '@bufbuild/protobuf';
import type { Module } from '../../../sdk/module.js';
import type { Reply } from '../../gateway/reply.js';
import { defineQueryRoute, defineRoute } from '../../gateway/route.js';
import type { Steps } from '../../lib/async/steps.js';
import { orInvalid, PraetorError, quote } from '../../lib/errors.js';
import { jsonList } from '../../lib/json/list.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { Check, checkJson, Node, nodeJson, nodeKey, Service, serviceJson } from '../../modules/catalog/index.js';
import type { Command, Query, ResourceType, View } from '../../resource/contracts.js';
import { DEFAULT } from '../../resource/naming.js';
import type { Platform } from '../../resource/platform.js';
import type { Resource } from '../../storage/resource.js';
import { bridgeCommands } from './bridge-commands.js';
import { CALLS_PATH } from './consul-api.js';
import { cutOverCommands, homeGuards, readOwnNames } from './cut-over.js';
import { expireMirrors, mirror } from './mirrors.js';
import { MANAGE, Migration, MigrationReport, readState } from './record.js';
import { statusJson } from './status.js';
import { watchdogs } from './watchdog.js';

const MAX_CALL_BYTES = 64 * 2 ** 20;
const BINARY = { 'Content-Type': 'application/octet-stream' };

const commands: readonly Command[] = [...bridgeCommands, mirror, expireMirrors, ...cutOverCommands];
const queries: readonly Query[] = [readState, ...readOwnNames];

export function migrationModule(platform: Platform, datacenter: string): Module {
  const own = { rateLimitClass: false, datacenter: 'local' } as const;
  return {
    types: [Migration, MigrationReport],
    commands,
    queries,
    reactions: homeGuards,
    runnables: watchdogs(platform),
    routes: [
      defineRoute({
        ...own,
        method: 'GET',
        path: '/v1/operator/migration',
        summary: 'The state of a migration from Consul',
        requires: { kind: 'operator', access: 'read' },
        async handle(request) {
          const json = await request.read((view) => statusJson(view, platform.clock.now().getTime()));
          if (!json) throw new PraetorError('not_found', 'no migration is in progress');
          return { json };
        },
      }),
      defineQueryRoute({
        ...own,
        path: '/v1/operator/migration/catalog',
        summary: 'For `praetor migrate`: every node with its services and checks',
        ignoresStatus: true,
        query(view) {
          view.demand(MANAGE);
          function* listing(): Steps<Reply> {
            const [services, checks] = [yield* byNode(view, Service), yield* byNode(view, Check)];
            const nodes: Resource<MessageShape<typeof Node.schema>>[] = [];
            yield* view.scan(Node, {}, (node) => nodes.push(node));
            const list = jsonList(nodes, (node) => ({
              ...nodeJson(node, datacenter),
              Services: services.get(node.id.name)?.map(serviceJson),
              Checks: checks.get(node.id.name)?.map(checkJson),
            }));
            return { list };
          }
          return { steps: listing() };
        },
      }),
      defineRoute({
        ...own,
        method: 'GET',
        path: `${CALLS_PATH}:name`,
        summary: 'For `praetor migrate`: read its state',
        requires: MANAGE,
        async handle(request, { name }) {
          const query = named(queries, name);
          return { body: toBinary(query.output, await request.askBlocking(query, {})), headers: BINARY };
        },
      }),
      defineRoute({
        ...own,
        method: 'PUT',
        path: `${CALLS_PATH}:name`,
        summary: 'For `praetor migrate`: take one of its steps',
        requires: MANAGE,
        bodyLimit: { bytes: MAX_CALL_BYTES },
        async handle(request, { name }) {
          const command = named(commands, name);
          const input = orInvalid('the body cannot be read', () => fromBinary(command.input, request.body));
          return { body: toBinary(command.output, await request.run(command, input)), headers: BINARY };
        },
      }),
    ],
  };
}

function named<T extends Command | Query>(calls: readonly T[], name: string): T {
  const call = calls.find((each) => each.name === `migration.${name}`);
  if (!call) throw new PraetorError('not_found', `a migration has no step ${quote(name)}`);
  return call;
}

function* byNode<S extends typeof Service.schema | typeof Check.schema>(
  view: View,
  type: ResourceType<S>,
): Steps<Map<string, Resource<MessageShape<S>>[]>> {
  const groups = new Map<string, Resource<MessageShape<S>>[]>();
  yield* view.scan(type, { namespace: DEFAULT }, (each) => {
    const node = nodeKey(each.data.node);
    if (!groups.get(node)?.push(each)) groups.set(node, [each]);
  });
  return groups;
}
