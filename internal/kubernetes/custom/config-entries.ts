// Consul's custom resources. A spec is a config entry's JSON, without its Kind and Name.
import type { ResourceType } from '../../../sdk/authoring.js';
import * as types from '../../../sdk/types.js';
import { invalid } from '../../lib/errors.js';
import { isJsonObject, type JsonObject } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';
import { CONSUL_GROUP } from '../context.js';
import type { CustomKind, CustomResource } from './kind.js';

/** These come from the object's metadata. */
const NOT_IN_SPEC = /^(kind|name|namespace|meta)$/i;

const destinationShape = shape.object({ name: shape.string, namespace: shape.string });

export const configEntryKinds: readonly CustomKind[] = [
  types.ControlPlaneRequestLimit,
  types.IngressGateway,
  types.MeshConfig,
  types.ProxyDefaults,
  types.ServiceDefaults,
  types.ServiceIntentions,
  types.ServiceResolver,
  types.ServiceRouter,
  types.ServiceSplitter,
  types.TerminatingGateway,
].map((type) => kindOf(type as ResourceType));

function kindOf(type: ResourceType): CustomKind {
  const entryKind = type.kind.replace(/\B[A-Z]/g, '-$&').toLowerCase();
  // A name cannot be "*", so intentions name their service in the spec.
  const hasDestination = type.id === types.ServiceIntentions.id;
  return {
    type,
    group: CONSUL_GROUP,
    version: 'v1alpha1',
    kind: type.kind,
    shortNames: entryKind.includes('-') ? [entryKind] : [],
    isNamespaced: true,
    // Objects that Consul's controller has left behind have this one.
    finalizer: `finalizers.${CONSUL_GROUP}`,
    // Nothing is pruned, so that a field which Praetor lacks is reported, and not dropped.
    specSchema: {
      type: 'object',
      description: `The fields of the config entry ${entryKind}, in camel case.`,
      'x-kubernetes-preserve-unknown-fields': true,
    },
    columns: [],
    targetOf(object) {
      const { destination } = specOf(object);
      const { name, namespace } = hasDestination && isJsonObject(destination) ? destination : {};
      return { name: String(name || object.metadata.name).toLowerCase(), namespace: String(namespace ?? '') };
    },
    dataOf(object) {
      const spec = specOf(object);
      const stray = Object.keys(spec).find((key) => NOT_IN_SPEC.test(key));
      if (stray) throw invalid(`spec: unknown field "${stray}"`);
      const { destination, ...rest } = spec;
      const name = (hasDestination && destinationShape(destination, 'spec.destination').name) || object.metadata.name;
      const common = { Kind: entryKind, Name: name, Meta: { 'external-source': 'kubernetes' } };
      return types.parseConfigEntry({ ...(hasDestination ? rest : spec), ...common }, 'spec').data;
    },
  };
}

function specOf({ json: { spec } }: CustomResource): JsonObject {
  return isJsonObject(spec) ? spec : {};
}
