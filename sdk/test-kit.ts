import { setTimeout as sleep } from 'node:timers/promises';
import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import { Condition_State } from '../gen/hashicorp/consul/resource/resource_pb.js';
import type { Server } from '../internal/agent/agent.js';
import { findCondition } from '../internal/controller/conditions.js';
import { RECONCILE_FAILED } from '../internal/controller/event-recorder.js';
import { messageOf } from '../internal/lib/errors.js';
import type { Client } from '../internal/resource/client.js';
import type { ResourceType, Target } from '../internal/resource/contracts.js';
import { ResourceEvent } from '../internal/resource/event-type.js';
import { DEFAULT } from '../internal/resource/naming.js';
import type { Resource } from '../internal/storage/resource.js';
import { type ServerOptions, startServer } from './start-server.js';

/** Starts a real server for a test: in memory, on a free HTTP port, with no gRPC port unless one is asked for. */
export async function startTestServer(options: ServerOptions = {}): Promise<Server & { readonly url: string }> {
  const config = `log_level = "error"\n${options.config ?? ''}`;
  const server = await startServer({ ...options, config, ports: { http: 0, grpc: -1, ...options.ports } });
  return { ...server, url: `http://${server.addresses.http[0]}` };
}

/** Calls `probe` until it returns something truthy without throwing, and resolves to that. */
export async function waitFor<T>(
  probe: () => T | Promise<T>,
  timeoutMs = 10_000,
): Promise<Exclude<NonNullable<T>, false>> {
  const deadline = performance.now() + timeoutMs;
  for (let pause = 1; ; pause = Math.min(50, pause * 2)) {
    let outcome: string;
    try {
      const value = await probe();
      if (value) return value as Exclude<NonNullable<T>, false>;
      outcome = `returned ${value}`;
    } catch (error) {
      outcome = `threw: ${messageOf(error)}`;
    }
    if (performance.now() > deadline) throw new Error(`waited ${timeoutMs} ms for ${probe}, which last ${outcome}`);
    await sleep(pause);
  }
}

/**
 * Resolves to a resource once a controller has reported this condition as true for its present generation. If the time runs
 * out, its error has the last reconcile error.
 */
export function waitForCondition<S extends DescMessage>(
  client: Client,
  type: ResourceType<S>,
  target: Target,
  condition: string,
  timeoutMs?: number,
): Promise<Resource<MessageShape<S>>> {
  return waitFor(async () => {
    const resource = await client.read(type, target);
    if (!resource) throw new Error('there is no such resource');
    const controllers = Object.keys(resource.status);
    const reported = controllers.flatMap((controller) => findCondition(resource, controller, condition) ?? []);
    if (reported.some(({ state }) => state === Condition_State.TRUE)) return resource;
    const reasons = reported.map(({ reason, message }) => `${reason} ${message}`.trim()).join('; ');
    throw new Error(
      `${condition} is ${reported.length > 0 ? `not true: ${reasons}` : 'not reported'}${await lastFailureOf(client, resource)}`,
    );
  }, timeoutMs);
}

async function lastFailureOf(client: Client, { id, modifyIndex }: Resource): Promise<string> {
  const about = { namespace: id.namespace || DEFAULT, prefix: id.uid.toLowerCase() };
  // A server of release 0.1.0 has no events.
  const events = await client.list(ResourceEvent, about).catch(() => []);
  const [last] = events
    .filter(({ data, version }) => data.reason === RECONCILE_FAILED && version > modifyIndex)
    .sort((a, b) => b.version - a.version);
  return last ? `. The last reconcile error of ${last.data.source}: ${last.data.message}` : '';
}
