// Services and checks as they are registered with an agent: over HTTP, and in configuration files.
import { isIP } from 'node:net';
import { create } from '@bufbuild/protobuf';
import { type LocalCheck, LocalCheckSchema } from '../../../gen/praetor/agent/v1/local_pb.js';
import type { Check, Probe } from '../../../gen/praetor/catalog/v1/check_pb.js';
import { type Service, Service_AddressSchema } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { converted, type Decoded, type Shape, shape, uint32 } from '../../lib/json/shape.js';
import {
  checkName,
  checkService,
  DEFAULT_WEIGHTS,
  isEmptyProbe,
  oneOf,
  partition,
  probeFields,
  probeFrom,
  SERF_CHECK,
  Service as ServiceType,
  STATUSES,
  serviceFields,
  serviceFrom,
  typesOf,
} from '../../modules/catalog/index.js';
import { DEFAULT, keyOf } from '../../resource/naming.js';

const { string, list, object } = shape;

export interface CheckDefinition extends LocalCheck {
  check: Check;
  probe: Probe;
}

export interface ServiceDefinition {
  /** Empty if it names none. */
  readonly namespace: string;
  readonly service: Service;
  readonly checks: readonly CheckDefinition[];
  readonly token: string;
}

const checkFields = {
  ...probeFields,
  // The Go client writes "CheckID" inside a service, and "ID" elsewhere.
  ID: string,
  CheckID: string,
  Name: string,
  Notes: string,
  Status: string,
  ServiceID: string,
  Token: string,
  SuccessBeforePassing: uint32,
  FailuresBeforeWarning: uint32,
  FailuresBeforeCritical: uint32,
  Namespace: string,
  Partition: partition,
};

type GivenCheck = Decoded<typeof checkFields>;

const givenCheck = object(checkFields);

export const checkDefinitionShape: Shape<CheckDefinition> = (value, path) => {
  const given = givenCheck(value, path);
  return orInvalid(path, () =>
    checkFrom(given, { id: given.Name, name: '', serviceId: given.ServiceID, token: '', namespace: given.Namespace }),
  );
};

export const serviceDefinitionShape: Shape<ServiceDefinition> = converted(
  object({ ...serviceFields, Name: string, Token: string, Check: givenCheck, Checks: list(givenCheck) }),
  (given) => {
    checkName("a service's Name", given.Name);
    checkNamespaceName(given.Namespace);
    const service = serviceFrom(given.Name, given);
    service.weights ??= DEFAULT_WEIGHTS;
    checkService(service);
    addDefaults(service);
    const listed = [given.Check, ...given.Checks].filter((check, position) => position > 0 || !isBlank(check));
    const checks = listed.map((check, position) => {
      const id = `service:${service.id}${listed.length > 1 ? `:${position + 1}` : ''}`;
      const defaults = {
        id,
        name: `Service '${service.name}' check`,
        serviceId: service.id,
        token: given.Token,
        namespace: given.Namespace,
      };
      return orInvalid(`Invalid check ${quote(check.CheckID || check.ID || id)}`, () => checkFrom(check, defaults));
    });
    if (new Set(checks.map(({ check }) => check.id.toLowerCase())).size < checks.length)
      throw invalid('two checks have the same CheckID');
    return { service, checks, token: given.Token, namespace: given.Namespace };
  },
);

export function checkNamespaceName(namespace: string): void {
  if (namespace !== '') keyOf(ServiceType, '', namespace);
}

function isBlank(check: GivenCheck): boolean {
  return !(check.ID || check.CheckID || check.Name || check.Notes || check.Status) && isEmptyProbe(probeFrom(check));
}

function addDefaults({ address, port, taggedAddresses, proxy }: Service): void {
  for (const network of isIP(address) ? ['lan', 'wan'] : [])
    taggedAddresses[`${network}_ipv${isIP(address)}`] ??= create(Service_AddressSchema, { address, port });
  for (const upstream of proxy?.upstreams ?? []) upstream.destinationType ||= 'service';
}

function checkFrom(
  given: GivenCheck,
  defaults: { id: string; name: string; serviceId: string; token: string; namespace: string },
): CheckDefinition {
  const probe = probeFrom(given);
  const [id, name] = [given.CheckID || given.ID || defaults.id, given.Name || defaults.name];
  if (name === '') throw invalid("a check's Name is required");
  checkName("a check's ID", id);
  if (id.toLowerCase() === SERF_CHECK.toLowerCase()) throw invalid(`the ID ${SERF_CHECK} is reserved`);
  checkNamespaceName(given.Namespace);
  if (given.Namespace && given.Namespace !== (defaults.serviceId && defaults.namespace) && given.Namespace !== DEFAULT)
    throw invalid("a check's Namespace is that of its service, or else the default one");
  oneOf('Status', given.Status, ['', ...STATUSES]);
  if (given.FailuresBeforeWarning > given.FailuresBeforeCritical)
    throw invalid('FailuresBeforeWarning cannot be higher than FailuresBeforeCritical');
  const { intervalMs, timeoutMs } = probe;
  const status = given.Status || 'critical';
  return create(LocalCheckSchema, {
    check: {
      id,
      name,
      notes: given.Notes,
      status,
      serviceId: defaults.serviceId,
      type: typeOf(probe),
      intervalMs,
      timeoutMs,
    },
    probe,
    successBeforePassing: given.SuccessBeforePassing,
    failuresBeforeWarning: given.FailuresBeforeWarning || given.FailuresBeforeCritical,
    failuresBeforeCritical: given.FailuresBeforeCritical,
    token: given.Token || defaults.token,
    namespace: defaults.serviceId ? defaults.namespace : DEFAULT,
  }) as CheckDefinition;
}

function typeOf(probe: Probe): string {
  const [type, another] = typesOf(probe);
  if (!type || another)
    throw invalid('a check needs exactly one of TTL, HTTP, TCP, UDP, GRPC, H2PING, Args and an alias');
  if (type === 'docker' || type === 'os_service') throw invalid(`Praetor has no ${type} checks: use a script check`);
  const isPolled = type !== 'ttl' && type !== 'alias';
  if (isPolled !== probe.intervalMs > 0)
    throw invalid(
      isPolled ? `a check of type ${type} needs an Interval` : `a check of type ${type} cannot have an Interval`,
    );
  return type;
}
