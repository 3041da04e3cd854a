// The sources of a service-intentions entry: what they must be like, and which of them decides.
import type { ServiceIntentions as Data, Source } from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import { compareNative } from '../../../lib/text/byte-order.js';
import { isUuid } from '../../../lib/text/uuid.js';
import { oneOf } from '../../catalog/index.js';
import { checkHttpMatch, checkMention, checkMeta, demand, demandDistinct, each } from '../entries/rules.js';
import { type Entries, ServiceIntentions } from '../entries/types.js';
import { ANY, type Subject } from '../subject.js';

const ACTIONS = ['allow', 'deny'];
const LONGEST_DESCRIPTION = 512;

export function normaliseIntentions({ name: destination, sources }: Data, own: string): void {
  for (const source of sources) {
    if (source.namespace === own) source.namespace = '';
    source.type ||= 'consul';
    source.precedence =
      (destination === ANY ? 6 : 9) - [source.name, source.namespace].filter((part) => part === ANY).length;
    for (const { http } of source.permissions)
      if (http) http.methods = http.methods.map((method) => method.toUpperCase());
  }
  sources.sort((a, b) => b.precedence - a.precedence);
}

export function checkIntentions({ name: destination, sources }: Data): void {
  demand(sources.length > 0, 'it needs at least one of Sources');
  demandDistinct(
    'the source',
    sources.map(({ namespace, name }) => (namespace ? `${namespace}/${name}` : name)),
  );
  demandDistinct('the LegacyID', sources.map(({ legacyId }) => legacyId).filter(Boolean));
  each('Sources', sources, (source, place) => {
    const { name, namespace, action, permissions, legacyId } = source;
    checkMention(place, { name, namespace: namespace === ANY ? '' : namespace });
    demand(namespace !== ANY || name === ANY, `${place}: with the Namespace "*", the Name is "*" too`);
    oneOf(`${place}.Type`, source.type, ['consul']);
    demand(
      source.description.length <= LONGEST_DESCRIPTION,
      `${place}.Description is longer than ${LONGEST_DESCRIPTION} characters`,
    );
    demand(!legacyId || isUuid(legacyId), `${place}.LegacyID must be a UUID`);
    checkMeta(`${place}.LegacyMeta`, source.legacyMeta);
    if (permissions.length === 0) return oneOf(`${place}.Action`, action, ACTIONS);
    demand(action === '', `${place} has an Action or Permissions, not both`);
    demand(destination !== ANY, `${place}: Permissions are for one destination, not for "*"`);
    each(`${place}.Permissions`, permissions, ({ action: verdict, http }, at) => {
      oneOf(`${at}.Action`, verdict, ACTIONS);
      const tests =
        http && (http.pathExact || http.pathPrefix || http.pathRegex || http.header.length || http.methods.length);
      demand(
        tests && http.queryParam.length === 0,
        `${at}.HTTP needs a path, a Header or Methods, and has no QueryParam`,
      );
      if (http) checkHttpMatch(`${at}.HTTP`, http);
    });
  });
}

/** All sources that apply to a destination, from the highest precedence, each with its namespace. */
export function sourcesFor(entries: Entries, destination: Subject): Source[] {
  return [...new Set([destination.name, ANY])]
    .flatMap((name) => entries(ServiceIntentions, { ...destination, name })?.sources ?? [])
    .map((source) => ({ ...source, namespace: source.namespace || destination.namespace }))
    .sort((a, b) => b.precedence - a.precedence || compareNative(a.name, b.name));
}

export function covers(source: Subject, caller: Subject): boolean {
  return [ANY, caller.name].includes(source.name) && [ANY, caller.namespace].includes(source.namespace);
}

/** Decides on a connection. L7 permissions cannot be evaluated for one, so they count as a denial. */
export function judge(
  { sources, allowsByDefault }: { readonly sources: readonly Source[]; readonly allowsByDefault: boolean },
  caller: Subject,
): { isAllowed: boolean; reason: string; isDefault?: true } {
  const match = sources.find((source) => covers(source, caller));
  if (!match)
    return {
      isAllowed: allowsByDefault,
      isDefault: true,
      reason: `No intention matches, and the default is to ${allowsByDefault ? 'allow' : 'deny'}`,
    };
  const { action, namespace, name, precedence } = match;
  const effect = action ? `says to ${action}` : 'has Permissions, which a connection cannot meet';
  return {
    isAllowed: action === 'allow',
    reason: `The intention from ${namespace}/${name}, of precedence ${precedence}, ${effect}`,
  };
}
