// Converts the JSON files in which a Consul agent keeps what was registered with it.
import { create } from '@bufbuild/protobuf';
import { type CheckResult, CheckResultSchema, LocalCheckSchema } from '../../../gen/praetor/agent/v1/local_pb.js';
import {
  type CheckDefinition,
  checkDefinitionShape,
  type ServiceDefinition,
  serviceDefinitionShape,
} from '../../config/local-definitions.js';
import { keyOfCheck } from '../../config/local-keys.js';
import { invalid } from '../../lib/errors.js';
import { isJsonObject, type Json, type JsonObject } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';
import { isMaintenanceId, probeFields, serviceFields } from '../../modules/catalog/index.js';
import { DEFAULT } from '../../resource/naming.js';

const THRESHOLDS = ['SuccessBeforePassing', 'FailuresBeforeWarning', 'FailuresBeforeCritical'];

export function serviceIn({ Service, Token }: JsonObject): ServiceDefinition {
  const given = objectIn(Service, 'Service');
  const definition = serviceDefinitionShape(
    { ...picked(given, Object.keys(serviceFields)), Name: given.Service, Token },
    'Service',
  );
  // Only later versions of Consul note that a proxy was registered as a sidecar. All give it this ID.
  const { id, proxy } = definition.service;
  return {
    ...definition,
    parent: id === `${proxy?.destinationServiceId}-sidecar-proxy` ? proxy?.destinationServiceId : undefined,
  };
}

export function checkIn({ Check, ChkType, Token }: JsonObject): CheckDefinition {
  const check = objectIn(Check, 'Check');
  const text = (name: string): string => shape.string(check[name], name);
  const [id, serviceId] = [text('CheckID'), text('ServiceID')];
  if (isMaintenanceId(id))
    return create(LocalCheckSchema, {
      check: { id, serviceId, name: text('Name'), notes: text('Notes'), status: 'critical', type: 'maintenance' },
      probe: {},
      token: shape.string(Token, 'Token'),
      namespace: (serviceId && text('Namespace')) || DEFAULT,
    }) as CheckDefinition;
  // Its status in the file is the one that it was registered with. As Consul does at a start, that is not trusted.
  const described = picked(check, ['CheckID', 'Name', 'Notes', 'ServiceID', 'Namespace']);
  return checkDefinitionShape(
    { ...picked(objectIn(ChkType, 'ChkType'), [...Object.keys(probeFields), ...THRESHOLDS]), ...described, Token },
    'Check',
  );
}

/**
 * Consul keeps the last result only of a TTL check, with the second at which that runs out. Any other check is given a
 * critical one, because a check that has a result is run at once.
 */
export function resultOf(definition: CheckDefinition, states: readonly JsonObject[]): CheckResult | undefined {
  const [id, { check, probe }] = [keyOfCheck(definition), definition];
  if (probe.intervalMs > 0) return create(CheckResultSchema, { id, status: 'critical' });
  const state = states.find(
    ({ CheckID, Namespace }) => CheckID === check.id && (Namespace || DEFAULT) === (definition.namespace || DEFAULT),
  );
  if (check.type !== 'ttl' || !state) return undefined;
  const [status, output] = [shape.string(state.Status, 'Status'), shape.string(state.Output, 'Output')];
  return create(CheckResultSchema, {
    id,
    status,
    output,
    time: 1000 * shape.number(state.Expires, 'Expires') - probe.ttlMs,
  });
}

export function tokensIn({ agent_master: recovery, ...tokens }: JsonObject): Record<string, string> {
  return shape.map(shape.string)(
    { ...(recovery !== undefined && { agent_recovery: recovery }), ...tokens },
    'the tokens',
  );
}

function objectIn(json: Json | undefined, name: string): JsonObject {
  if (!isJsonObject(json)) throw invalid(`it has no ${name}`);
  return json;
}

/** The files also have fields that are only Consul's own bookkeeping. */
function picked(object: JsonObject, names: readonly string[]): JsonObject {
  return Object.fromEntries(names.flatMap((name) => (object[name] === undefined ? [] : [[name, object[name]]])));
}
