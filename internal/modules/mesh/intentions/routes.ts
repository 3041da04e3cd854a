import {
  defineQueryRoute,
  defineRoute,
  jsonList,
  param,
  type Reply,
  type Route,
  type View,
} from '../../../../sdk/authoring.js';
import { atOnce, type Steps } from '../../../lib/async/steps.js';
import { invalid, quote } from '../../../lib/errors.js';
import { oneOf, required } from '../../catalog/index.js';
import { demandAnyCase, entriesIn, onIntentions, onService, ServiceIntentions } from '../entries/types.js';
import { settingsIn } from '../settings.js';
import { ANY, DEFAULT, type Subject, subjectFrom } from '../subject.js';
import { changeIntention, findBetween, findById, type Intention, intentionsFor, intentionsIn } from './calls.js';
import { changeShape, intentionFilter, intentionJson, sortingIntentions } from './json.js';
import { covers, judge, sourcesFor } from './sources.js';

const BASE = '/v1/connect/intentions';
const ends = { source: param.string, destination: param.string };
const read = { ignoresStatus: true };
const write = { datacenter: 'primary' } as const;

export const intentionRoutes: Route[] = [
  defineQueryRoute({
    ...read,
    path: BASE,
    summary: 'List the intentions',
    params: { filter: intentionFilter },
    query(view, { filter }) {
      function* listing(): Steps<Reply> {
        const shown: Intention[] = [];
        let isFiltered = false;
        yield* view.system.scan(ServiceIntentions, {}, (entry) => {
          for (const intention of intentionsIn(entry))
            if (mayRead(view, intention)) shown.push(intention);
            else isFiltered = true;
        });
        // Listing as the caller is what marks the answer as filtered by ACLs.
        if (isFiltered) yield* view.scan(ServiceIntentions, {}, () => {});
        return { list: jsonList(yield* sortingIntentions(shown), intentionJson, filter) };
      }
      return { steps: listing() };
    },
  }),
  defineQueryRoute({
    ...read,
    path: `${BASE}/exact`,
    summary: 'Read the one from ?source to ?destination',
    params: ends,
    query(view, params) {
      const { source, destination } = endsOf(params, view.namespace);
      return shown(view, findBetween(view, source, destination));
    },
  }),
  defineRoute({
    ...write,
    method: 'PUT',
    path: `${BASE}/exact`,
    summary: 'Create or replace it',
    params: ends,
    async handle(request, params) {
      const { source, destination } = endsOf(params, '');
      await request.run(changeIntention, { destination, source: { ...request.json(changeShape).source, ...source } });
      return { json: true };
    },
  }),
  defineRoute({
    ...write,
    method: 'DELETE',
    path: `${BASE}/exact`,
    summary: 'Delete it',
    params: ends,
    async handle(request, params) {
      await request.run(changeIntention, { ...endsOf(params, ''), deletes: true });
      return { json: true };
    },
  }),
  defineQueryRoute({
    ...read,
    path: `${BASE}/check`,
    summary: 'Whether ?source may connect to ?destination',
    params: { ...ends, 'source-type': param.string },
    cached: true,
    query(view, params) {
      oneOf('?source-type', params['source-type'] ?? '', ['', 'consul']);
      const { source, destination } = endsOf(params, view.namespace);
      demandAnyCase(view, onService(destination, 'read'));
      const { isAllowed } = judge({ ...settingsIn(view), sources: sourcesFor(entriesIn(view), destination) }, source);
      return { json: { Allowed: isAllowed } };
    },
  }),
  defineQueryRoute({
    ...read,
    path: `${BASE}/match`,
    summary: 'List those that apply to each ?name, ?by source or destination',
    params: { by: param.string, name: param.strings },
    cached: true,
    query(view, { by = '', name: names }) {
      oneOf('?by', by, ['source', 'destination']);
      const matches = (names.length > 0 ? names : ['']).map((text) => {
        const subject = subjectFrom(parseEnd('name', text), view.namespace);
        demandAnyCase(view, onIntentions(subject, 'read'));
        const found = by === 'source' ? from(view, subject) : to(view, subject);
        return [text, atOnce(sortingIntentions(found)).map(intentionJson)];
      });
      return { json: Object.fromEntries(matches) };
    },
  }),
  defineRoute({
    ...write,
    method: 'POST',
    path: BASE,
    summary: 'Create one with an ID, as older clients do',
    async handle(request) {
      return {
        json: { ID: (await request.run(changeIntention, { ...request.json(changeShape), creates: true })).legacyId },
      };
    },
  }),
  defineQueryRoute({
    ...read,
    path: `${BASE}/:id`,
    summary: 'Read one by its ID',
    query: (view, { id }) => shown(view, findById(view, id)),
  }),
  defineRoute({
    ...write,
    method: 'PUT',
    path: `${BASE}/:id`,
    summary: 'Replace it',
    async handle(request, { id }) {
      await request.run(changeIntention, { ...request.json(changeShape), id: required('ID', id) });
      return { json: { ID: id } };
    },
  }),
  defineRoute({
    ...write,
    method: 'DELETE',
    path: `${BASE}/:id`,
    summary: 'Delete it',
    async handle(request, { id }) {
      await request.run(changeIntention, { id: required('ID', id), deletes: true });
      return { json: true };
    },
  }),
];

function endsOf(
  params: { source: string | undefined; destination: string | undefined },
  namespace: string,
): { source: Subject; destination: Subject } {
  return {
    source: subjectFrom(parseEnd('source', params.source), namespace),
    destination: subjectFrom(parseEnd('destination', params.destination), namespace),
  };
}

/** NAME, NAMESPACE/NAME or PARTITION/NAMESPACE/NAME. */
function parseEnd(what: string, text = ''): Subject {
  const [name = '', namespace = '', partition = DEFAULT, ...more] = text.split('/').reverse();
  if (partition !== DEFAULT || more.length > 0)
    throw invalid(`?${what} is NAME or NAMESPACE/NAME, and ${quote(text)} is not`);
  return { name: required(`?${what}`, name), namespace };
}

function to(view: View, destination: Subject): Intention[] {
  return [...new Set([destination.name, ANY])].flatMap((name) => intentionsFor(view, { ...destination, name }));
}

function from(view: View, caller: Subject): Intention[] {
  const entries = [caller.name, ANY].flatMap((value) =>
    view.system.list(ServiceIntentions, { namespace: ANY, match: { index: 'source', value } }),
  );
  return [...new Set(entries)].flatMap(intentionsIn).filter(({ source }) => covers(source, caller));
}

/** A caller may read an intention if it may read either its source or its destination. */
function mayRead(view: View, { source, destination }: Intention): boolean {
  return (
    view.allows(onIntentions(destination, 'read')) || (source.name !== ANY && view.allows(onIntentions(source, 'read')))
  );
}

function shown(view: View, intention: Intention | undefined): Reply {
  if (!intention)
    return { status: 404, body: 'Intention not found', headers: { 'Content-Type': 'text/plain; charset=utf-8' } };
  if (!mayRead(view, intention)) demandAnyCase(view, onIntentions(intention.destination, 'read'));
  return { json: intentionJson(intention) };
}
