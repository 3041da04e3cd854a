import { PraetorError, quote } from '../../../lib/errors.js';
import { lenient, shape } from '../../../lib/json/shape.js';
import { type CloudDriverConfig, OWN_TAG } from '../../config/drivers.js';
import type { NamedTask } from '../../config/task.js';
import { type CloudApi, tolerate } from './api.js';

const SOURCE_NAME = 'praetor sync';

const workspaceShape = lenient({
  id: shape.string,
  attributes: lenient({
    name: shape.string,
    description: shape.string,
    'auto-apply': shape.boolean,
    'execution-mode': shape.string,
    'source-name': shape.string,
    'tag-names': shape.list(shape.string),
    'terraform-version': shape.string,
    'vcs-repo': shape.optional(lenient({})),
    'working-directory': shape.string,
  }),
  relationships: lenient({ 'agent-pool': lenient({ data: lenient({ id: shape.string }) }) }),
});
const poolShape = lenient({ id: shape.string, attributes: lenient({ name: shape.string }) });
const versionShape = lenient({ attributes: lenient({ speculative: shape.boolean }) });

export type Workspace = ReturnType<typeof workspaceShape>;

/** Finds or creates the task's workspace. It is checked each time, so a tag that is denied stops the very next run. */
export async function workspaceFor(api: CloudApi, config: CloudDriverConfig, task: NamedTask): Promise<Workspace> {
  const [path, name] = [`${organizationOf(config)}/workspaces`, config.workspaces.prefix + task.name];
  const found = await api.read(`${path}/${encodeURIComponent(name)}`, workspaceShape).catch(tolerate('not_found'));
  const { tags } = config.workspaces;
  const objection = found ? await objectionTo(api, config, found) : objectionToTags(config, tags);
  if (objection)
    throw new PraetorError(
      'failed_precondition',
      `the workspace ${quote(name)} ${found ? 'is left alone' : 'is not created'}, since ${objection}`,
    );
  if (found) return found;
  const usual = { name, 'auto-apply': true, 'execution-mode': 'remote', 'source-name': SOURCE_NAME };
  const attributes = { ...usual, ...(await settingsOf(api, config, task)) };
  const relationships = { tags: { data: tags.map(tagOf) } };
  return await api.create(path, { type: 'workspaces', attributes, relationships }, workspaceShape);
}

/** Gives the workspace the driver's tags and what the task states. All else stays as its owners have set it. */
export async function alignWorkspace(
  api: CloudApi,
  config: CloudDriverConfig,
  task: NamedTask,
  { id, attributes: held, relationships }: Workspace,
): Promise<void> {
  const missing = config.workspaces.tags.filter((tag) => !held['tag-names'].includes(tag));
  if (missing.length > 0) await api.call('POST', `workspaces/${id}/relationships/tags`, { data: missing.map(tagOf) });
  const current = new Map(Object.entries({ ...held, 'agent-pool-id': relationships['agent-pool'].data.id }));
  const attributes = await settingsOf(api, config, task);
  if (Object.entries(attributes).some(([key, value]) => current.get(key) !== value))
    await api.call('PATCH', `workspaces/${id}`, { data: { type: 'workspaces', attributes } });
}

async function objectionTo(
  api: CloudApi,
  config: CloudDriverConfig,
  { id, attributes }: Workspace,
): Promise<string | undefined> {
  const tags = attributes['tag-names'].map((tag) => tag.toLowerCase());
  if (attributes['vcs-repo']) return 'it is connected to version control: disconnect it, or rename the task';
  if (attributes['execution-mode'] === 'local') return 'its execution mode is local: make that remote or agent';
  if (attributes['working-directory']) return 'it has a working directory: clear that setting';
  const objection = objectionToTags(config, tags);
  if (objection || tags.includes(OWN_TAG) || attributes['source-name'] === SOURCE_NAME) return objection;
  // Applying the task there would destroy whatever that configuration has made.
  for await (const version of api.list(`workspaces/${id}/configuration-versions`, versionShape))
    if (!version.attributes.speculative)
      return `it holds another program's configuration: rename the task, or tag the workspace ${OWN_TAG} to have that replaced`;
  return undefined;
}

function objectionToTags({ workspaces }: CloudDriverConfig, tags: readonly string[]): string | undefined {
  const { allowed, denied } = workspaces;
  const barred = tags.find((tag) => denied.includes(tag));
  if (barred) return `its tag ${quote(barred)} is in tags_denylist`;
  if (allowed.length === 0 || tags.some((tag) => allowed.includes(tag))) return undefined;
  return `none of its tags is in tags_allowlist: give it one of ${allowed.join(', ')}`;
}

async function settingsOf(
  api: CloudApi,
  config: CloudDriverConfig,
  { data: { description, cloudWorkspace: given } }: NamedTask,
): Promise<Record<string, string>> {
  const pool = given?.agentPoolId || (given?.agentPoolName && (await poolNamed(api, config, given.agentPoolName)));
  return {
    ...(description && { description }),
    ...(given?.executionMode && { 'execution-mode': given.executionMode }),
    ...(pool && { 'agent-pool-id': pool }),
    ...(given?.terraformVersion && { 'terraform-version': given.terraformVersion }),
  };
}

async function poolNamed(api: CloudApi, config: CloudDriverConfig, name: string): Promise<string> {
  // The search also finds the names that only contain it.
  for await (const { id, attributes } of api.list(`${organizationOf(config)}/agent-pools`, poolShape, { q: name }))
    if (attributes.name === name) return id;
  throw new PraetorError(
    'failed_precondition',
    `the organization ${quote(config.organization)} has no agent pool ${quote(name)}: check the task's agent_pool_name`,
  );
}

function organizationOf({ organization }: CloudDriverConfig): string {
  return `organizations/${encodeURIComponent(organization)}`;
}

function tagOf(name: string): { type: 'tags'; attributes: { name: string } } {
  return { type: 'tags', attributes: { name } };
}
