// A check as /v1 takes it, in the catalog and on an agent.
import { create, equals } from '@bufbuild/protobuf';
import { type Check, CheckSchema, type Probe, ProbeSchema } from '../../../gen/praetor/catalog/v1/check_pb.js';
import { type Shape, shape } from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import { converted, type Decoded, lenient, uint32 } from '../../lib/json/shape.js';
import { echoed, noPeer, partition } from './service-shapes.js';

const { string, boolean, list, map, optional, object } = shape;

const duration: Shape<number> = (value, path) => {
  const ms = shape.duration(value, path);
  if (ms < 0) throw invalid(`${path} cannot be negative`);
  return ms;
};

export const probeFields = {
  Interval: duration,
  Timeout: duration,
  DeregisterCriticalServiceAfter: duration,
  OutputMaxSize: uint32,
  HTTP: string,
  Method: string,
  Header: map(converted(list(string), (values) => ({ values }))),
  Body: string,
  DisableRedirects: boolean,
  TCP: string,
  TCPUseTLS: boolean,
  UDP: string,
  GRPC: string,
  GRPCUseTLS: boolean,
  H2PING: string,
  H2PingUseTLS: optional(boolean),
  TLSServerName: string,
  TLSSkipVerify: boolean,
  Args: list(string),
  ScriptArgs: list(string),
  AliasNode: string,
  AliasService: string,
  TTL: duration,
  DockerContainerID: string,
  Shell: string,
  OSService: string,
};

export function probeFrom(given: Decoded<typeof probeFields>): Probe {
  return create(ProbeSchema, {
    intervalMs: given.Interval,
    timeoutMs: given.Timeout,
    deregisterCriticalServiceAfterMs: given.DeregisterCriticalServiceAfter,
    outputMaxSize: given.OutputMaxSize,
    http: given.HTTP,
    method: given.Method,
    header: given.Header,
    body: given.Body,
    disableRedirects: given.DisableRedirects,
    tcp: given.TCP,
    tcpUseTls: given.TCPUseTLS,
    udp: given.UDP,
    grpc: given.GRPC,
    grpcUseTls: given.GRPCUseTLS,
    h2ping: given.H2PING,
    h2pingUseTls: given.H2PingUseTLS ?? given.H2PING !== '',
    tlsServerName: given.TLSServerName,
    tlsSkipVerify: given.TLSSkipVerify,
    args: given.Args.length > 0 ? given.Args : given.ScriptArgs,
    aliasNode: given.AliasNode,
    aliasService: given.AliasService,
    ttlMs: given.TTL,
    dockerContainerId: given.DockerContainerID,
    shell: given.Shell,
    osService: given.OSService,
  });
}

export function isEmptyProbe(probe: Probe): boolean {
  return equals(ProbeSchema, probe, create(ProbeSchema));
}

/** The types of check that a probe asks for. A valid one asks for exactly one. */
export function typesOf(probe: Probe): string[] {
  const asked = {
    grpc: probe.grpc,
    http: probe.http,
    ttl: probe.ttlMs,
    tcp: probe.tcp,
    udp: probe.udp,
    alias: probe.aliasNode || probe.aliasService,
    [probe.dockerContainerId ? 'docker' : 'script']: probe.args.length,
    h2ping: probe.h2ping,
    os_service: probe.osService,
  };
  return Object.keys(asked).filter((type) => asked[type]);
}

/** A check of the catalog. */
export const checkShape = converted(
  object({
    Node: string,
    CheckID: string,
    Name: string,
    Status: string,
    Notes: string,
    Output: string,
    ServiceID: string,
    Type: string,
    Interval: duration,
    Timeout: duration,
    Definition: optional(converted(lenient(probeFields), probeFrom)),
    Namespace: string,
    Partition: partition,
    PeerName: noPeer,
    ModifyIndex: shape.uint64,
    CreateIndex: echoed,
    ServiceName: echoed,
    ServiceTags: echoed,
    ExposedPort: echoed,
  }),
  (given): { check: Check; namespace: string; index: bigint } => ({
    check: create(CheckSchema, {
      node: given.Node,
      id: given.CheckID || given.Name,
      name: given.Name,
      status: given.Status,
      notes: given.Notes,
      output: given.Output,
      serviceId: given.ServiceID,
      type: given.Type,
      intervalMs: given.Interval,
      timeoutMs: given.Timeout,
      definition: given.Definition && !isEmptyProbe(given.Definition) ? given.Definition : undefined,
    }),
    namespace: given.Namespace,
    index: given.ModifyIndex,
  }),
);
