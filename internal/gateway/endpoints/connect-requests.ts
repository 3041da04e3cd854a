// What an HTTP request's path and headers tell about the Connect call in it.
import type { IncomingHttpHeaders } from 'node:http';
import { ResourceService as Descriptor } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { isWrite } from '../../resource/service/service.js';

export const CONNECT_PREFIX = `/${Descriptor.typeName}/`;

/** Connect uses POST for reads too, so the RPC's name decides. Returns undefined if the path names no RPC. */
export function isConnectWrite(path: string): boolean | undefined {
  const method = Descriptor.methods.find(({ name }) => path === CONNECT_PREFIX + name);
  return method && isWrite(method);
}

export const PLAIN_UNARY_TYPE = 'application/proto';
const UNARY_PATHS = new Set(
  Descriptor.methods.filter(({ methodKind }) => methodKind === 'unary').map(({ name }) => CONNECT_PREFIX + name),
);

/** A unary call whose body is just the message, with no compression or deadline. Only such a call may come packed. */
export function isPlainUnary(method: string, path: string, headers: IncomingHttpHeaders): boolean {
  const hasOptions = 'content-encoding' in headers || 'connect-timeout-ms' in headers;
  return method === 'POST' && UNARY_PATHS.has(path) && headers['content-type'] === PLAIN_UNARY_TYPE && !hasOptions;
}
