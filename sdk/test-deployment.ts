import { randomUUID } from 'node:crypto';
import type { Controller } from '../internal/controller/controller.js';
import type { Runnable } from '../internal/controller/runnable.js';
import { createLogger } from '../internal/lib/telemetry/log-output.js';
import { TypeDefinition } from '../internal/modules/types/index.js';
import { type RunningControllers, runControllers } from '../internal/remote/run-controllers.js';
import type { Client } from '../internal/resource/client.js';
import type { ResourceType } from '../internal/resource/contracts.js';
import { descriptorSetOf, schemasOf } from '../internal/resource/service/types.js';
import type { ServerOptions } from './start-server.js';
import { startTestServer } from './test-kit.js';

/** What `startTestDeployment` takes. */
export interface TestDeploymentOptions extends Pick<ServerOptions, 'clock' | 'config' | 'log'> {
  /** They are registered in this order, from their schemas alone, as `praetor type register` does. */
  readonly types: readonly ResourceType[];
  readonly controllers: readonly Controller[];
  readonly runnables?: readonly Runnable[];
  /** ACL rules. With them the server denies by default, and the controllers' token has only these. */
  readonly policy?: string;
}

/**
 * Runs controllers as they are deployed: against a stock server that has their types only from the .proto files, over
 * gRPC, with leases. The client that it gives may do everything.
 */
export async function startTestDeployment(
  options: TestDeploymentOptions,
): Promise<{ readonly client: Client; readonly url: string; stop(): Promise<void> }> {
  const { types, controllers, runnables, policy, clock } = options;
  const root = randomUUID();
  const acl = `acl { enabled = true, default_policy = "deny", tokens { initial_management = "${root}" } }`;
  const config = `${policy === undefined ? '' : acl}\n${options.config ?? ''}`;
  const server = await startTestServer({ ...options, config, ports: { grpc: 0 } });
  let running: RunningControllers | undefined;
  const stop = async (): Promise<void> => {
    await running?.stop();
    await server.stop();
  };
  try {
    for (const type of types) {
      const { id, group, version, kind, scope, schema } = type;
      const descriptorSet = descriptorSetOf(schemasOf(type));
      const data = { group, version, kind, scope, message: schema.typeName, descriptorSet };
      await server.client.write(TypeDefinition, { name: id.toLowerCase(), data });
    }
    const token = policy === undefined ? undefined : await tokenWith(policy, server.url, root);
    const log = options.log ?? (await createLogger({ logLevel: 'warn', logJson: undefined })).log;
    running = await runControllers({ controllers, runnables, clock, log, token, addresses: server.addresses.grpc });
  } catch (error) {
    await stop();
    throw error;
  }
  return { client: server.client, url: server.url, stop };
}

async function tokenWith(Rules: string, url: string, root: string): Promise<string> {
  const put = async (path: string, json: object): Promise<void> => {
    const response = await fetch(url + path, {
      method: 'PUT',
      headers: { 'X-Consul-Token': root },
      body: JSON.stringify(json),
    });
    const text = await response.text();
    if (!response.ok) throw new Error(`the policy was refused: ${text}`);
  };
  const [Name, SecretID] = ['controllers', randomUUID()];
  await put('/v1/acl/policy', { Name, Rules });
  await put('/v1/acl/token', { SecretID, Policies: [{ Name }] });
  return SecretID;
}
