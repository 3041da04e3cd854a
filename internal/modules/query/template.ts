import type { PreparedQuery } from '../../../gen/praetor/query/v1/query_pb.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { compilePattern, type Pattern } from '../../lib/text/regexp.js';

/** "$${" is a plain "${". */
const VARIABLE = /\$\$\{|\$\{([^}]*)(\}?)/g;

const patterns = new WeakMap<object, Pattern>();

/** A template with its variables replaced, for one of the names that it answers to. */
export function filledIn(query: PreparedQuery, name: string): PreparedQuery {
  const { template, service } = query;
  if (!template || !service) return query;
  const pattern = patterns.get(template) ?? orInvalid('Template.Regexp', () => compilePattern(template.regexp));
  patterns.set(template, pattern);
  const groups = template.regexp ? pattern.groups(name) : [];
  const variables = new Map([
    ['name.full', name],
    ['name.prefix', query.name],
    ['name.suffix', name.slice(query.name.length)],
    ['agent.segment', ''],
  ]);
  const fill = (text: string): string =>
    text.replace(VARIABLE, (written, inside: string | undefined, closer: string) => {
      if (inside === undefined) return '${';
      const group = /^match\(\s*(-?\d+)\s*\)$/.exec(inside.trim())?.[1];
      const value = group ? (groups[Number(group)] ?? '') : variables.get(inside.trim());
      if (value !== undefined && closer) return value;
      throw invalid(`${quote(written)} is none of the variables ${[...variables.keys(), 'match(N)'].join(', ')}`);
    });
  const fillValues = (map: Record<string, string>): Record<string, string> =>
    Object.fromEntries(Object.entries(map).map(([key, value]) => [key, fill(value)]));
  return {
    ...query,
    service: {
      ...service,
      service: fill(service.service),
      namespace: fill(service.namespace),
      near: fill(service.near),
      tags: service.tags.map(fill).filter((tag) => tag !== '' || !template.removeEmptyTags),
      ignoreCheckIds: service.ignoreCheckIds.map(fill),
      nodeMeta: fillValues(service.nodeMeta),
      serviceMeta: fillValues(service.serviceMeta),
      failoverDatacenters: service.failoverDatacenters.map(fill),
    },
  };
}
