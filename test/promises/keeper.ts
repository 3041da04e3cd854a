// The server that makes the fixtures, and the one that opens them.
import { createHash } from 'node:crypto';
import { toJson } from '@bufbuild/protobuf';
import { StringValueSchema } from '@bufbuild/protobuf/wkt';
import { StatusSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { loadConfig } from '../../internal/config/config.js';
import { overrides } from '../../internal/lib/config/layers.js';
import { builtInModules } from '../../internal/server/modules.js';
import { defineType } from '../../sdk/index.js';
import { FakeClock, startTestServer, waitFor } from '../../sdk/testing.js';
import { as } from '../support/acl.js';
import { httpClient } from '../support/http.js';

export const NODE = 'keeper';
export const MANAGEMENT_TOKEN = '0f1c7a5e-0000-4000-8000-000000000001';
const LONGEST_RECORDED_TEXT = 2000;

const { config: withAcls } = loadConfig(overrides([['test', 'acl.enabled', true]]), 'dev');
const typesUnder = (primary) =>
  builtInModules(withAcls, { membership: {}, primary }).flatMap((module) => module.types ?? []);
const ofPrimary = typesUnder(undefined);
/** Only a secondary datacenter has these. The keeper lists them too, so that it needs no primary to talk to. */
const ofSecondary = typesUnder({ name: 'primary' }).filter(({ id }) => !ofPrimary.some((type) => type.id === id));
export const builtInTypes = [...ofPrimary, ...ofSecondary];

/** A module's own type. It cannot be deleted, so the note that its owner is gone stays in the state. */
export const Heirloom = defineType({
  group: 'promises',
  version: 'v1',
  kind: 'Heirloom',
  schema: StringValueSchema,
  scope: 'namespace',
  validateDelete({ data }) {
    if (data.value === 'kept') throw new Error('this heirloom is kept');
  },
});

const types = [...builtInTypes, Heirloom];
export const typeOf = (id) => types.find((type) => type.id === id);

/** Its clock stands at `time`, so nothing expires. It takes free ports, and is given no address to join. */
export async function startKeeper({ time, dataDir = undefined, isRaft = false, node = NODE, config = '' }) {
  const errors = [];
  const error = (fields, message) => errors.push(`${message}: ${fields.err?.message ?? JSON.stringify(fields)}`);
  const log = { debug() {}, info() {}, warn() {}, error, child: () => log };
  const clock = new FakeClock(new Date(time));
  const server = await startTestServer({
    dataDir,
    clock,
    log,
    modules: [{ types: [...ofSecondary, Heirloom] }],
    config: `
      node_name = "${node}"
      bind_addr = "127.0.0.1"
      ports { server = 0 serf_lan = 0 serf_wan = 0 }
      bootstrap_expect = ${isRaft ? 3 : 1}
      disable_coordinates = true
      kv { history = 5 }
      acl {
        enabled = true
        default_policy = "deny"
        enable_token_persistence = true
        tokens { initial_management = "${MANAGEMENT_TOKEN}" }
      }
      ${config}`,
  });
  const http = httpClient(server.url);
  const root = as(http, MANAGEMENT_TOKEN);
  const serves = async () => (await root.get(`/v1/health/node/${node}`)).json.length > 0;
  await waitFor(serves, 30_000).catch((cause) => server.stop().then(() => Promise.reject(cause)));
  return { ...server, clock, errors, http, root };
}

/** Every resource, by "TYPE NAMESPACE/NAME". Fields go by their names, so a changed number shows. */
export async function resourcesOf(client) {
  const found = {};
  for (const type of types) {
    for (const { id, status, data, labels, ...rest } of await client.list(type, { namespace: '*' })) {
      // The heirloom that cannot be deleted gives such an event at every start.
      if (data.reason === 'ReconcileFailed') continue;
      const statuses = Object.entries(status).map(([key, each]) => [key, toJson(StatusSchema, each)]);
      found[`${id.type} ${id.namespace}/${id.name}`] = abridged({
        uid: id.uid,
        ...rest,
        ...(Object.keys(labels).length > 0 && { labels }),
        status: Object.fromEntries(statuses),
        data: toJson(type.schema, data),
      });
    }
  }
  return found;
}

/** The status, body and index of a GET. An empty token is the agent's default one. */
export async function answerTo(http, { path, token = MANAGEMENT_TOKEN }) {
  const answer = await as(http, token).get(path);
  return {
    status: answer.status,
    index: answer.index || null,
    body: answer.status === 200 ? abridged(answer.json) : null,
  };
}

function abridged(value) {
  const isLong = (each) => typeof each === 'string' && each.length > LONGEST_RECORDED_TEXT;
  const digest = (text) =>
    `${text.length} characters with the SHA-256 ${createHash('sha256').update(text).digest('hex')}`;
  return JSON.parse(JSON.stringify(value, (_, each) => (isLong(each) ? digest(each) : each)));
}
