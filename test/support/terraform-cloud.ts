// A stand-in for Terraform Cloud, which refuses what its documented API would. Uploads and logs have an origin of their own.
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { Parser } from 'tar';
import { listen } from '../../internal/lib/net/listen.js';

export const TOKEN = 'team.atlasv1.0123456789';
const MEDIA_TYPE = 'application/vnd.api+json';
const PAGE_SIZE = 2;
const AT_WORK = ['planning', 'applying'];
const PAUSED = ['planned', 'policy_override'];

export async function cloudFor(t, tls = undefined) {
  const cloud = new Cloud();
  const serve = async (answer) => {
    const handle = async (request, response) => {
      const body = await buffer(request);
      const {
        status = 200,
        headers = {},
        content = '',
      } = await answer(request, body).catch((error) => {
        if (!error.status) throw error;
        return { ...error, content: { errors: [{ status: String(error.status), detail: error.message }] } };
      });
      response.writeHead(status, headers).end(typeof content === 'string' ? content : JSON.stringify(content));
    };
    const server = answer === cloud.api && tls ? createSecureServer(tls, handle) : createServer(handle);
    t.teardown(() => server.close().closeAllConnections());
    return await listen(server, 'the stand-in', '127.0.0.1', 0);
  };
  cloud.address = await serve(cloud.api);
  cloud.storeUrl = `http://${await serve(cloud.store)}`;
  return cloud;
}

class Cloud {
  address = '';
  storeUrl = '';
  token = TOKEN;
  workspaces = [];
  pools = [];
  versions = [];
  runs = [];
  /** "METHOD path", of the API. */
  calls = [];
  /** The headers of each upload and each request for a log. */
  storeHeaders = [];
  /** The states that the next run goes through, one for each time it is read. It stays in the last. */
  course = undefined;
  logs = { plans: ['\x02Plan: 1 to add\n\x03'], applies: ['\x02Apply complete!\n\x03'] };
  /** Sees each call first, and may answer it. */
  intercept = (_call) => undefined;
  #ids = 0;

  addWorkspace(name, more = {}) {
    const usual = { 'auto-apply': false, 'execution-mode': 'remote', 'terraform-version': '1.9.0', 'vcs-repo': null };
    return this.#add(this.workspaces, 'ws', { name, ...usual, 'tag-names': [], vars: [], ...more });
  }

  addRun(workspace, course) {
    return this.#add(this.runs, 'run', { workspace, status: course[0], course: course.slice(1), seen: [course[0]] });
  }

  api = async ({ method, url, headers }, body) => {
    const { pathname, searchParams: query } = new URL(url, 'http://stand-in');
    const call = `${method} ${pathname.replace('/api/v2/', '')}`;
    this.calls.push(call);
    const intercepted = await this.intercept(call);
    if (intercepted) return intercepted;
    demand(headers.authorization === `Bearer ${this.token}`, 401, 'unauthorized');
    demand(method === 'GET' || headers['content-type'] === MEDIA_TYPE, 415, 'unsupported media type');
    const data = body.length > 0 ? JSON.parse(body).data : undefined;
    for (const [route, answer] of Object.entries(this.#routes(data, query))) {
      const match = new RegExp(`^${route.replaceAll('*', '([^/]+)')}$`).exec(call);
      if (match) return answer(...match.slice(1));
    }
    return demand(false, 404, 'not found');
  };

  store = async ({ method, url, headers }, body) => {
    this.storeHeaders.push(headers);
    const [, kind, id] = /^\/v1\/object\/(\w+):([\w-]+)\?signature=a%2Fb$/.exec(url) ?? demand(false, 403, 'unsigned');
    if (method === 'GET') return { content: this.logs[kind].length > 1 ? this.logs[kind].shift() : this.logs[kind][0] };
    const version = byId(this.versions, id);
    demand(method === 'PUT' && headers['content-length'] && !version.files, 400, 'bad upload');
    Object.assign(version, { archive: body, files: await unpack(body) });
    return {};
  };

  #routes(data, query) {
    const workspace = (id) => byId(this.workspaces, id);
    const attributesOf = (type) =>
      data?.type === type ? data.attributes : demand(false, 422, `the type must be ${type}`);
    const one = (item, status = 200) => ({ status, content: { data: item } });
    const page = (items) => {
      const number = Number(query.get('page[number]') ?? 1);
      const pagination = { 'next-page': number * PAGE_SIZE < items.length ? number + 1 : null };
      return { content: { data: items.slice((number - 1) * PAGE_SIZE, number * PAGE_SIZE), meta: { pagination } } };
    };
    const act = (id, from, to) => {
      const run = byId(this.runs, id);
      demand(from.includes(run.status), 409, 'transition not allowed');
      Object.assign(run, { status: to, course: [] });
      return { status: 202 };
    };
    return {
      'GET organizations/acme/workspaces/*': (name) =>
        one(showWorkspace(this.workspaces.find((each) => each.name === name) ?? demand(false, 404, 'not found'))),
      'POST organizations/acme/workspaces': () => {
        const { name, ...settings } = this.#checked(attributesOf('workspaces'));
        demand(
          /^[\w-]{1,90}$/.test(name) && !this.workspaces.some((each) => each.name === name),
          422,
          'Name is invalid',
        );
        const tags = tagNames(data.relationships?.tags.data ?? []);
        return one(showWorkspace(this.addWorkspace(name, { ...settings, 'tag-names': tags })), 201);
      },
      'PATCH workspaces/*': (id) =>
        one(showWorkspace(Object.assign(workspace(id), this.#checked(attributesOf('workspaces'))))),
      'POST workspaces/*/relationships/tags': (id) => {
        workspace(id)['tag-names'].push(...tagNames(data));
        return { status: 204 };
      },
      'GET organizations/acme/agent-pools': () =>
        page(
          this.pools
            .filter(({ name }) => name.includes(query.get('q') ?? ''))
            .map(({ id, name }) => ({ id, attributes: { name } })),
        ),
      'GET workspaces/*/vars': (id) => page(workspace(id).vars.map(showVariable)),
      'POST workspaces/*/vars': (id) => {
        const [{ vars }, given] = [workspace(id), checkedVariable(attributesOf('vars'))];
        demand(
          !vars.some(({ key, category }) => key === given.key && category === given.category),
          422,
          'Key is taken',
        );
        return one(showVariable(this.#add(vars, 'var', given)), 201);
      },
      'PATCH workspaces/*/vars/*': (id, variable) => {
        demand(data.id === variable, 422, 'the ID must be given');
        return one(
          showVariable(Object.assign(byId(workspace(id).vars, variable), checkedVariable(attributesOf('vars')))),
        );
      },
      'DELETE workspaces/*/vars/*': (id, variable) => {
        const { vars } = workspace(id);
        vars.splice(vars.indexOf(byId(vars, variable)), 1);
        return { status: 204 };
      },
      'GET workspaces/*/configuration-versions': (id) =>
        page(this.versions.filter((each) => each.workspace.id === id).map(showVersion)),
      'POST workspaces/*/configuration-versions': (id) => {
        const { speculative = false, 'auto-queue-runs': queues = true } = attributesOf('configuration-versions');
        const version = this.#add(this.versions, 'cv', {
          workspace: workspace(id),
          speculative,
          queues,
          status: 'pending',
        });
        return one(
          { id: version.id, attributes: { status: 'pending', 'upload-url': this.#signed('slugs', version.id) } },
          201,
        );
      },
      'GET configuration-versions/*': (id) => {
        const version = byId(this.versions, id);
        const shown = showVersion(version);
        // An upload takes a while to be looked at.
        if (version.files && version.status === 'pending') {
          version.status = 'uploaded';
          if (version.queues) this.addRun(version.workspace, ['applied']);
        }
        return one(shown);
      },
      'GET workspaces/*/runs': (id) => {
        const isWanted = ({ status }) => query.get('filter[status]')?.split(',').includes(status) ?? true;
        return page(
          this.runs
            .filter((run) => run.workspace.id === id && isWanted(run))
            .reverse()
            .map(showRun),
        );
      },
      'POST runs': () => one(showRun(this.#queue(attributesOf('runs'), data.relationships)), 201),
      'GET runs/*': (id) => one(showRun(this.#advance(byId(this.runs, id)))),
      'POST runs/*/actions/cancel': (id) => act(id, AT_WORK, 'canceled'),
      'POST runs/*/actions/discard': (id) => act(id, ['pending', ...PAUSED], 'discarded'),
      'GET (plans|applies)/of-*': (kind, id) => {
        const { status, seen } = byId(this.runs, id);
        const own =
          (kind === 'applies') === seen.includes('applying') ? status : kind === 'plans' ? 'finished' : 'unreachable';
        return one({ attributes: { status: own, 'log-read-url': this.#signed(kind, id) } });
      },
    };
  }

  #queue(attributes, relationships) {
    const workspace = byId(this.workspaces, relationships.workspace.data.id);
    const version = byId(this.versions, relationships['configuration-version'].data.id);
    demand(version.status === 'uploaded', 422, 'Configuration version is still being processed');
    demand(attributes['plan-only'] || !attributes['terraform-version'], 422, 'Terraform version is for plan-only runs');
    const applying = workspace['auto-apply'] ? ['planned', 'applying', 'applied'] : ['planned'];
    const course = this.course ?? ['planning', ...(version.speculative ? ['planned_and_finished'] : applying)];
    return Object.assign(this.addRun(workspace, ['pending', ...course]), { version, attributes });
  }

  #advance(run) {
    const holds = (other) => other.workspace === run.workspace && [...AT_WORK, ...PAUSED].includes(other.status);
    if (run.status === 'pending' && !run.version?.speculative && this.runs.some(holds)) return run;
    run.status = run.course.shift() ?? run.status;
    run.seen.push(run.status);
    return run;
  }

  #checked(settings) {
    const pool = settings['agent-pool-id'];
    demand((settings['execution-mode'] === 'agent') === Boolean(pool), 422, 'An agent pool goes with the agent mode');
    demand(!pool || this.pools.some(({ id }) => id === pool), 422, 'Agent pool not found');
    return settings;
  }

  #signed(kind, id) {
    return `${this.storeUrl}/v1/object/${kind}:${id}?signature=a%2Fb`;
  }

  #add(items, kind, item) {
    items.push({ id: `${kind}-${++this.#ids}`, ...item });
    return items.at(-1);
  }
}

function demand(holds, status, message) {
  if (!holds) throw Object.assign(new Error(message), { status });
}

function byId(items, id) {
  return items.find((item) => item.id === id) ?? demand(false, 404, 'not found');
}

function tagNames(tags) {
  demand(
    tags.every(({ type }) => type === 'tags'),
    422,
    'the type must be tags',
  );
  return tags.map(({ attributes }) => attributes.name.toLowerCase());
}

function checkedVariable(variable) {
  demand(
    ['terraform', 'env'].includes(variable.category) && typeof variable.value === 'string',
    422,
    'Variable is invalid',
  );
  demand(variable.category !== 'env' || !variable.value.includes('\n'), 422, 'Value cannot contain newlines');
  return variable;
}

function showWorkspace({ id, vars: _, 'agent-pool-id': pool, ...attributes }) {
  return { id, attributes, relationships: { 'agent-pool': { data: pool ? { id: pool } : null } } };
}

function showVariable({ id, ...attributes }) {
  return { id, attributes: { ...attributes, ...(attributes.sensitive && { value: null }) } };
}

function showVersion({ id, status, speculative }) {
  return { id, attributes: { status, speculative, 'error-message': null } };
}

function showRun({ id, status, workspace, hasChanges = true }) {
  const actions = {
    'is-cancelable': AT_WORK.includes(status),
    'is-confirmable': status === 'planned',
    'is-discardable': ['pending', ...PAUSED].includes(status),
  };
  const phase = { data: { id: `of-${id}` } };
  const attributes = { status, actions, 'has-changes': hasChanges, 'auto-apply': workspace['auto-apply'] };
  return { id, attributes, relationships: { plan: phase, apply: phase } };
}

/** By path. */
function unpack(archive) {
  const files = {};
  return new Promise((resolve, reject) => {
    const onReadEntry = (entry) => {
      const file = { mode: entry.mode, text: '' };
      files[entry.path] = file;
      entry.on('data', (chunk) => {
        file.text += chunk;
      });
    };
    new Parser({ strict: true, onReadEntry })
      .on('error', reject)
      .on('end', () => resolve(files))
      .end(gunzipSync(archive));
  });
}
