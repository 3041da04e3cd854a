import { only } from '../../lib/json/consul-zeros.js';
import { isJsonObject, type JsonObject } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { decodeBase64 } from '../../lib/text/base64.js';
import { registrationShape } from '../../modules/catalog/index.js';
import { Entry } from '../../modules/kv/index.js';
import { Autopilot } from '../../modules/operator/index.js';
import { PreparedQuery, queryShape } from '../../modules/query/index.js';
import { Session } from '../../modules/session/index.js';
import type { Transaction } from '../../resource/contracts.js';
import type { Converter } from './converter.js';

const { string, list, uint64, duration, boolean, integer } = shape;
const SERVICE =
  'Kind ID Service Tags Address TaggedAddresses Meta Port SocketPath Weights EnableTagOverride Proxy Connect Locality';
const CHECK = 'CheckID Name Status Notes Output ServiceID Type Definition';

const sessionShape = lenient({
  ID: string,
  Name: string,
  Node: string,
  LockDelay: duration,
  Behavior: string,
  TTL: string,
  Checks: list(string),
  NodeChecks: list(string),
  ServiceChecks: list(lenient({ ID: string })),
});
const keyShape = lenient({ Key: string, Value: string, Flags: uint64, Session: string, LockIndex: uint64 });
const autopilotShape = lenient({
  CleanupDeadServers: boolean,
  LastContactThreshold: duration,
  MaxTrailingLogs: integer,
  MinQuorum: integer,
  ServerStabilizationTime: duration,
});

const registrations: Converter = {
  kind: 'registration',
  nameOf: ({ Node, Service, Check }) =>
    [Node, isJsonObject(Service) && Service.ID, isJsonObject(Check) && Check.CheckID].filter(Boolean).join('/'),
  async write({ Service, Check, ...node }, scratch) {
    if (node.PeerName) return 'it was imported from a peer';
    const body = {
      ...only(node, 'ID Node Address TaggedAddresses NodeMeta Locality'),
      ...(isJsonObject(Service) && { Service: only(Service, SERVICE) }),
      ...(isJsonObject(Check) && { Check: { ...only(Check, CHECK), Status: statusOf(Check) } }),
    };
    return await scratch.run('catalog.register', registrationShape(body, 'it').registration);
  },
};

/** Consul's catalog takes any word, and serves a service with such a check as not passing. */
function statusOf({ Status }: JsonObject): string {
  return Status === 'passing' || Status === 'warning' ? Status : 'critical';
}

const sessions: Converter = {
  kind: 'session',
  nameOf: ({ Name, Node }) => `${Name} on ${Node}`,
  write: (record, scratch) => scratch.change((tx) => writeSession(tx, record)),
};

export function writeSession(tx: Transaction, record: JsonObject): void {
  const given = sessionShape(record, 'it');
  const data = {
    name: given.Name,
    node: given.Node,
    lockDelayMs: given.LockDelay,
    behavior: given.Behavior,
    ttl: given.TTL,
    checks: given.Checks,
    nodeChecks: given.NodeChecks,
    serviceChecks: given.ServiceChecks.map(({ ID }) => ID),
  };
  tx.write(Session, { name: given.ID, data });
}

const keys: Converter = {
  kind: 'key',
  nameOf: ({ Key }) => Key,
  write: (record, scratch) =>
    scratch.change((tx) => {
      const { Key: name, Value, Flags: flags, Session: session, LockIndex: lockIndex } = keyShape(record, 'it');
      tx.write(Entry, { name, data: { value: decodeBase64(Value), flags, session, lockIndex } });
    }),
};

const queries: Converter = {
  kind: 'prepared query',
  nameOf: ({ Name, ID }) => Name || ID,
  write: (record, scratch) => scratch.change((tx) => writeQuery(tx, record)),
};

export function writeQuery(tx: Transaction, record: JsonObject): void {
  const { id: name, data } = queryShape(only(record, 'ID Name Session Token Template Service DNS'), 'it');
  tx.write(PreparedQuery, { name, data });
}

const autopilot: Converter = {
  kind: 'autopilot configuration',
  nameOf: () => '',
  write: (record, scratch) =>
    scratch.change((tx) => {
      const given = autopilotShape(record, 'it');
      const data = {
        cleanupDeadServers: given.CleanupDeadServers,
        lastContactThresholdMs: given.LastContactThreshold,
        maxTrailingLogs: given.MaxTrailingLogs,
        minQuorum: given.MinQuorum,
        serverStabilizationTimeMs: given.ServerStabilizationTime,
      };
      tx.write(Autopilot, { name: 'configuration', data });
    }),
};

/** Each after those that it refers to. */
export const dataConverters = [registrations, sessions, keys, queries, autopilot];
