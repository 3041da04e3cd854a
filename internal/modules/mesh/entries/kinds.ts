// The mesh's kinds of config entry: each is a type, with the rules that its writes must pass and its form in /v1/config.
import { clone, type DescMessage, type Message, type MessageShape } from '@bufbuild/protobuf';
import type { ResourceType } from '../../../../sdk/authoring.js';
import { defineEntryKind, type EntryKind } from '../../config/index.js';
import { checkIntentions, normaliseIntentions } from '../intentions/sources.js';
import { type MeshSettings, settingsIn } from '../settings.js';
import { ANY } from '../subject.js';
import { fieldShapes, messageFrom, messageJson } from './codec.js';
import { checkMesh, checkProxyDefaults, checkServiceDefaults, normaliseServiceDefaults } from './default-rules.js';
import { checkIngress, checkTerminating, normaliseIngress } from './gateway-rules.js';
import { checkGraph } from './graph.js';
import { checkMeta, demand } from './rules.js';
import { checkResolver, checkRouter, checkSplitter, normaliseRouter, normaliseSplitter } from './traffic-rules.js';
import * as types from './types.js';

type Named = Message & { name: string; meta: Record<string, string> };

interface Rules<Data> {
  /** There is one entry of the kind, and this is its name. */
  readonly onlyName?: string;
  /** Changes a copy of the data in place. */
  normalise?(data: Data, namespace: string): void;
  check(data: Data, namespace: string, settings: MeshSettings): void;
}

/** Each kind comes after those that it may depend on. */
export const meshKinds: readonly EntryKind[] = [
  kind('proxy-defaults', types.ProxyDefaults, { onlyName: types.GLOBAL.name, check: checkProxyDefaults }),
  kind('mesh', types.Mesh, { onlyName: types.MESH.name, check: checkMesh }),
  kind('service-defaults', types.ServiceDefaults, { normalise: normaliseServiceDefaults, check: checkServiceDefaults }),
  kind('service-resolver', types.ServiceResolver, { check: checkResolver }),
  kind('service-splitter', types.ServiceSplitter, { normalise: normaliseSplitter, check: checkSplitter }),
  kind('service-router', types.ServiceRouter, { normalise: normaliseRouter, check: checkRouter }),
  kind('service-intentions', types.ServiceIntentions, { normalise: normaliseIntentions, check: checkIntentions }),
  kind('ingress-gateway', types.IngressGateway, { normalise: normaliseIngress, check: checkIngress }),
  kind('terminating-gateway', types.TerminatingGateway, { check: checkTerminating }),
];

function kind<S extends DescMessage>(name: string, bare: ResourceType<S>, rules: Rules<MessageShape<S>>): EntryKind {
  const { schema } = bare;
  return defineEntryKind({
    name,
    type: guarded(bare, rules),
    fields: fieldShapes(schema),
    defaultName: rules.onlyName,
    keyOf: (entry) => entry.toLowerCase(),
    dataOf: (given) => messageFrom(schema, given),
    render: (data) => ({ ...messageJson(schema, data), ...(name === rules.onlyName && { Name: undefined }) }),
  });
}

function guarded<S extends DescMessage>(
  type: ResourceType<S>,
  { onlyName, normalise, check }: Rules<MessageShape<S>>,
): ResourceType<S> {
  const takesWildcard = type.id === types.ServiceIntentions.id;
  return {
    ...type,
    validateName(name) {
      demand(name === (onlyName ?? name), `it must be "${onlyName}"`);
      demand(name === name.toLowerCase(), 'it must be in lower case: the data holds the case that is shown');
      demand(
        !name.includes(ANY) || (name === ANY && takesWildcard),
        takesWildcard ? 'a wildcard is "*" alone' : 'it cannot hold a wildcard',
      );
    },
    mutate(given, { key }) {
      const data = clone(type.schema, given as MessageShape<S>) as MessageShape<S> & Named;
      data.name ||= key.name;
      normalise?.(data, key.namespace);
      return data;
    },
    validate(given, { key, view }) {
      const data = given as MessageShape<S> & Named;
      demand(data.name.toLowerCase() === key.name, 'the name in the data must be that of the resource');
      checkMeta('Meta', data.meta);
      check(data, key.namespace, settingsIn(view));
      checkGraph(view, type, { namespace: key.namespace, name: data.name }, data);
    },
    validateDelete({ id, data }, { view, caller }) {
      // The system skips this check. It empties a namespace whatever depends on it, and replicates entries in any
      // order.
      if (!caller.system) checkGraph(view, type, { namespace: id.namespace, name: types.nameOf(data) }, undefined);
    },
  };
}
