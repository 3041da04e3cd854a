import { invalid } from '../lib/errors.js';
import { type Json, type JsonObject, parseJson } from '../lib/json/exact.js';
import { shape, uint16 } from '../lib/json/shape.js';

const VARIABLE = 'CONSUL_ECS_CONFIG_JSON';
const PROXY_PORT = 20_000;
const { string, list, object, optional } = shape;

/** The agent checks these when it is given them. */
const passed = (value: Json | undefined): Json | undefined => value ?? undefined;

const configShape = object({
  bootstrapDir: string,
  healthSyncContainers: optional(list(string)),
  service: object({
    name: string,
    namespace: string,
    port: optional(uint16),
    meta: shape.map(string),
    checks: list((value) => value ?? null),
    partition: passed,
    tags: passed,
    weights: passed,
    enableTagOverride: passed,
  }),
  proxy: object({ publicListenerPort: uint16, upstreams: passed, config: passed, meshGateway: passed }),
});

export interface TaskConfig {
  readonly bootstrapDir: string;
  /** Nothing to have them found in the task's definition. */
  readonly syncedContainers: readonly string[] | undefined;
  /** Empty for the task's family. */
  readonly name: string;
  readonly namespace: string;
  readonly meta: Readonly<Record<string, string>>;
  readonly checks: readonly Json[];
  readonly proxyPort: number;
  /** The rest of the two registrations. */
  readonly service: JsonObject;
  readonly proxy: JsonObject;
}

export function readTaskConfig(): TaskConfig {
  const text = process.env[VARIABLE];
  if (!text) throw invalid(`${VARIABLE} is not set`);
  const {
    bootstrapDir,
    healthSyncContainers,
    service: whole,
    proxy: { publicListenerPort, ...proxy },
  } = configShape(parseJson(text, VARIABLE), VARIABLE);
  const { name, namespace, meta, checks, ...service } = whole;
  if (!bootstrapDir || service.port === undefined)
    throw invalid(`${VARIABLE} needs a bootstrapDir and a service.port, which may be 0`);
  if (checks.length > 0 && healthSyncContainers?.length)
    throw invalid(`${VARIABLE} may have service.checks or healthSyncContainers, not both`);
  return {
    bootstrapDir,
    syncedContainers: checks.length > 0 ? [] : healthSyncContainers,
    name,
    namespace,
    meta,
    checks,
    proxyPort: publicListenerPort || PROXY_PORT,
    service,
    proxy,
  };
}
