// Entries must fit together. A write or a delete that would leave a chain, a listener or an intention broken is refused.
import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import type { ResourceType, View } from '../../../../sdk/authoring.js';
import { quote } from '../../../lib/errors.js';
import { compileChain } from '../chain/compile.js';
import { protocolOf } from '../chain/targets.js';
import { settingsIn } from '../settings.js';
import { ANY, isHttpLike, type Subject, subjectKey } from '../subject.js';
import { demand } from './rules.js';
import * as types from './types.js';

const CHAINED = [types.ServiceRouter, types.ServiceSplitter, types.ServiceResolver] as readonly ResourceType<
  DescMessage,
  'mentions'
>[];

/** With no data, it is a delete. */
export function checkGraph<S extends DescMessage>(
  view: View,
  type: ResourceType<S>,
  subject: Subject,
  data: MessageShape<S> | undefined,
): void {
  const stored = types.entriesIn(view);
  const entries = ((wanted: ResourceType, at: Subject) =>
    wanted.id === type.id && (type.scope !== 'namespace' || subjectKey(at) === subjectKey(subject))
      ? data
      : stored(wanted, at)) as types.Entries;
  const all = (...listed: readonly ResourceType[]): Subject[] =>
    listed
      .flatMap((each) => view.list(each, { namespace: ANY }))
      .map(({ id, data }) => ({ namespace: id.namespace, name: types.nameOf(data) }));

  if (type.id === types.IngressGateway.id) return checkListeners(entries, subject);
  if (type.id === types.ServiceIntentions.id) return checkPermissions(entries, subject);
  const isGlobal = type.id === types.ProxyDefaults.id;
  if (!isGlobal && ![types.ServiceDefaults, ...CHAINED].some(({ id }) => id === type.id)) return;
  for (const service of isGlobal ? all(...CHAINED) : leadingTo(view, subject))
    compileChain(entries, service, settingsIn(view).datacenter);
  for (const service of isGlobal ? all(types.ServiceIntentions) : [subject]) checkPermissions(entries, service);
  for (const gateway of isGlobal
    ? all(types.IngressGateway)
    : types.mentioning(view, types.IngressGateway, subject.name))
    checkListeners(entries, gateway);
}

/** A service, and all whose chains may pass through it. */
function leadingTo(view: View, subject: Subject): Subject[] {
  const found = new Map([[subjectKey(subject), subject]]);
  for (const { name } of found.values())
    for (const other of CHAINED.flatMap((type) => types.mentioning(view, type, name)))
      if (!found.has(subjectKey(other))) found.set(subjectKey(other), other);
  return [...found.values()];
}

function checkListeners(entries: types.Entries, gateway: Subject): void {
  for (const { protocol, services } of entries(types.IngressGateway, gateway)?.listeners ?? []) {
    for (const { name, namespace } of services) {
      const spoken = name === ANY ? protocol : protocolOf(entries, { name, namespace: namespace || gateway.namespace });
      demand(
        spoken === protocol,
        `the service ${quote(name)} speaks ${spoken}, and the ingress gateway ${quote(gateway.name)} has it on a listener for ${protocol}`,
      );
    }
  }
}

function checkPermissions(entries: types.Entries, service: Subject): void {
  const hasPermissions = entries(types.ServiceIntentions, service)?.sources.some(
    ({ permissions }) => permissions.length > 0,
  );
  const protocol = protocolOf(entries, service);
  demand(
    !hasPermissions || isHttpLike(protocol),
    `the service ${quote(service.name)} speaks ${protocol}, and intentions with Permissions need http, http2 or grpc`,
  );
}
