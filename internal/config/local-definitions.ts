// Services and checks as they are registered with an agent: over HTTP, and in configuration files.

import { isIP } from 'node:net';
import { clone, create } from '@bufbuild/protobuf';
import { type LocalCheck, LocalCheckSchema } from '../../gen/praetor/agent/v1/local_pb.js';
import type { Check, Probe } from '../../gen/praetor/catalog/v1/check_pb.js';
import {
  ProxySchema,
  type Service,
  Service_AddressSchema,
  ServiceSchema,
} from '../../gen/praetor/catalog/v1/service_pb.js';
import { invalid, orInvalid, quote } from '../lib/errors.js';
import { orNull } from '../lib/json/exact.js';
import { type Decoded, type Shape, shape, uint32 } from '../lib/json/shape.js';
import { joinHostPort } from '../lib/net/address.js';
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
} from '../modules/catalog/index.js';
import { DEFAULT, keyOf } from '../resource/naming.js';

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
  /** Its proxy. If that names no port or no checks, `completed` supplies them later. */
  readonly sidecar?: ServiceDefinition | undefined;
  /** For such a proxy, the ID of its service. */
  readonly parent?: string | undefined;
}

/** What the configuration files define. */
export interface Definitions {
  readonly services: readonly ServiceDefinition[];
  readonly checks: readonly CheckDefinition[];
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

export const checkDefinitionShape = looseCheck(() => '');
/** In a file, a check needs no name. */
export const configuredCheckShape = looseCheck(({ CheckID, ID }) => CheckID || ID);

function looseCheck(nameOf: (given: GivenCheck) => string): Shape<CheckDefinition> {
  return (value, path) => {
    const given = givenCheck(value, path);
    const { Name: id, ServiceID: serviceId, Namespace: namespace } = given;
    return orInvalid(path, () => checkFrom(given, { id, name: nameOf(given), serviceId, token: '', namespace }));
  };
}

const givenService = object({
  ...serviceFields,
  Name: string,
  Token: string,
  Check: givenCheck,
  Checks: list(givenCheck),
});

type GivenService = ReturnType<typeof givenService>;

export const serviceDefinitionShape: Shape<ServiceDefinition> = (value, path) => {
  const given = givenService(value, path);
  const json = given.Connect?.SidecarService;
  const definition = definitionFrom({
    ...given,
    Connect: given.Connect && { ...given.Connect, SidecarService: undefined },
  });
  checkService(definition.service);
  addDefaults(definition.service);
  if (json === undefined) return definition;
  const place = `${path}.Connect.SidecarService`;
  const sidecar = givenService(json, place);
  return { ...definition, sidecar: orInvalid(place, () => sidecarFrom(sidecar, definition)) };
};

function definitionFrom(given: GivenService): ServiceDefinition {
  checkName("a service's Name", given.Name);
  checkNamespaceName(given.Namespace);
  const service = serviceFrom(given.Name, given);
  service.weights ??= DEFAULT_WEIGHTS;
  const owner = { service, token: given.Token, namespace: given.Namespace };
  return {
    ...owner,
    checks: checksFrom(
      [given.Check, ...given.Checks].filter((check, position) => position > 0 || !isBlank(check)),
      owner,
    ),
  };
}

function checksFrom(
  listed: readonly GivenCheck[],
  { service, token, namespace }: Omit<ServiceDefinition, 'checks'>,
): CheckDefinition[] {
  const checks = listed.map((check, position) => {
    const id = `service:${service.id}${listed.length > 1 ? `:${position + 1}` : ''}`;
    const defaults = { id, name: `Service '${service.name}' check`, serviceId: service.id, token, namespace };
    return orInvalid(`Invalid check ${quote(check.CheckID || check.ID || id)}`, () => checkFrom(check, defaults));
  });
  if (new Set(checks.map(({ check }) => check.id.toLowerCase())).size < checks.length)
    throw invalid('two checks have the same CheckID');
  return checks;
}

/** Fields that a sidecar's definition leaves out are taken from its service. */
function sidecarFrom(given: GivenService, { service: parent, token, namespace }: ServiceDefinition): ServiceDefinition {
  if (parent.kind !== '') throw invalid(`a ${parent.kind} cannot have one`);
  if (given.ID || !['', 'connect-proxy'].includes(given.Kind) || !['', namespace].includes(given.Namespace))
    throw invalid('its ID, Kind and Namespace follow from its service');
  const proxy = given.Proxy ?? create(ProxySchema);
  proxy.destinationServiceName ||= parent.name;
  proxy.destinationServiceId ||= parent.id;
  if (!proxy.localServiceAddress && !proxy.localServicePort) proxy.localServiceSocketPath ||= parent.socketPath;
  if (!proxy.localServiceSocketPath) {
    proxy.localServiceAddress ||= '127.0.0.1';
    proxy.localServicePort ||= parent.port;
  }
  const sidecar = definitionFrom({
    ...given,
    Kind: 'connect-proxy',
    ID: `${parent.id}-sidecar-proxy`,
    Name: given.Name || `${parent.name}-sidecar-proxy`,
    Address: given.Address || parent.address,
    Tags: given.Tags.length > 0 ? given.Tags : parent.tags,
    Meta: orNull(given.Meta) ?? parent.meta,
    Token: given.Token || token,
    Namespace: namespace,
    Proxy: proxy,
  });
  checkService({ ...sidecar.service, port: sidecar.service.port || 1 });
  return { ...sidecar, parent: parent.id };
}

/**
 * A sidecar at its port. Unless it has checks of its own, it is healthy while it listens and its service is healthy.
 */
export function completed(sidecar: ServiceDefinition, port: number): ServiceDefinition {
  const service = { ...clone(ServiceSchema, sidecar.service), port };
  addDefaults(service);
  if (sidecar.checks.length > 0) return { ...sidecar, service };
  const listening = {
    Name: 'Connect Sidecar Listening',
    TCP: joinHostPort(service.address || '127.0.0.1', port),
    Interval: '10s',
  };
  const aliasing = { Name: `Connect Sidecar Aliasing ${sidecar.parent}`, AliasService: sidecar.parent };
  return { ...sidecar, service, checks: checksFrom(list(givenCheck)([listening, aliasing], 'Checks'), sidecar) };
}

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
  const id = given.CheckID || given.ID || defaults.id;
  const name = given.Name || defaults.name;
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

export function typeOf(probe: Probe): string {
  const [type, another] = typesOf(probe);
  if (!type || another)
    throw invalid('a check needs exactly one of TTL, HTTP, TCP, UDP, GRPC, H2PING, Args and an alias');
  if (type === 'os_service') throw invalid('Praetor has no os_service checks: use a script check');
  // The name becomes part of a path of Docker's API.
  if (type === 'docker' && !/^[a-z\d][\w.-]*$/i.test(probe.dockerContainerId))
    throw invalid("DockerContainerID must be a container's ID or name");
  const isPolled = type !== 'ttl' && type !== 'alias';
  if (isPolled !== probe.intervalMs > 0)
    throw invalid(
      isPolled ? `a check of type ${type} needs an Interval` : `a check of type ${type} cannot have an Interval`,
    );
  return type;
}
