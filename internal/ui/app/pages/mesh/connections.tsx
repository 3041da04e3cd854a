// A service's callers and upstreams, from its intentions and from what proxies declare.
import type { VNode } from 'preact';
import { scope } from '../../address.js';
import { path } from '../../api.js';
import { useLive } from '../../live.js';
import { useNamespace } from '../../own-token.js';
import type { Counts } from '../../parts/badges.js';
import { Badge, Health } from '../../parts/badges.js';
import { Loaded } from '../../parts/loaded.js';
import { Link } from '../../parts/page.js';
import { useStore } from '../../store.js';
import { connection } from '../../stream/link.js';
import { type Intention, qualified } from './intentions.js';

type Side = 'Source' | 'Destination';

interface Peer {
  readonly namespace: string;
  readonly name: string;
  /** "allow", "deny" or "by HTTP request". */
  readonly action: string;
  readonly reason: string;
}

export function Connections({ name }: { name: string }): VNode {
  const namespace = useNamespace();
  const matching = (by: string) => useLive<Record<string, Intention[]>>('/v1/connect/intentions/match', { by, name });
  const [inbound, outbound] = [matching('destination'), matching('source')];
  const upstreams = useLive<(Intention & { Datacenter: string })[]>(path`/v1/internal/ui/upstreams/${name}`);
  const services = useLive<(Counts & { Name: string })[]>('/v1/health/services');
  const { heartbeat } = useStore(connection);
  const here = scope().dc || heartbeat?.datacenter;
  const declared = upstreams.answer?.value?.filter(({ Datacenter }) => (Datacenter || here) === here) ?? [];
  const health = services.error ? undefined : services.answer?.value;
  const byDefault = heartbeat?.allowsByDefault ? 'allow' : 'deny';

  const column = (side: Side, intentions: readonly Intention[] = []): VNode => {
    const own = side === 'Source' ? 'Destination' : 'Source';
    const links = declared.filter(
      (link) => link[`${own}NS`] === namespace && link[`${own}Name`] === name.toLowerCase(),
    );
    const peers = peersOf(side, intentions, links, byDefault);
    const box = (peer: Peer): VNode => {
      const counts =
        peer.namespace === namespace && health?.find(({ Name }) => Name.toLowerCase() === peer.name.toLowerCase());
      const everyOther = `Every other service${peer.namespace === '*' ? '' : ` in ${peer.namespace}`} (*)`;
      return (
        <li key={`${peer.namespace}/${peer.name}`} class={peer.action === 'deny' ? 'denied' : undefined}>
          <div class="card">
            {peer.name === '*' ? (
              <strong>{everyOther}</strong>
            ) : (
              <Link page="services" fields={{ name: peer.name, ns: peer.namespace, view: 'connections' }}>
                {qualified(peer.namespace, peer.name)}
              </Link>
            )}
            {counts && <Health of={counts} />}
            <span class="hint">{peer.reason}</span>
          </div>
          <div class="arrow">
            <Badge tone={peer.action === 'deny' ? 'critical' : 'plain'}>{peer.action}</Badge>
          </div>
        </li>
      );
    };
    const label = side === 'Source' ? 'Callers' : 'Upstreams';
    return (
      <section class={label.toLowerCase()} aria-label={label}>
        <h2>{label}</h2>
        <ul>{peers.map(box)}</ul>
      </section>
    );
  };
  return (
    <div class="diagram">
      <Loaded live={{ ...inbound, error: inbound.error ?? upstreams.error }}>
        {(found) => column('Source', found?.[name])}
      </Loaded>
      <div class="card centre">
        <strong>{name}</strong>
        <Link page="intentions" fields={{ destination: name }}>
          Edit who may call it
        </Link>
      </div>
      <Loaded live={{ ...outbound, error: outbound.error ?? upstreams.error }}>
        {(found) => column('Destination', found?.[name])}
      </Loaded>
    </div>
  );
}

/** The intentions are in the order of precedence, so the first that covers a peer decides for it. */
function peersOf(
  side: Side,
  intentions: readonly Intention[],
  declared: readonly Intention[],
  byDefault: string,
): Peer[] {
  const endOf = (link: Intention): readonly [namespace: string, name: string] => [
    link[`${side}NS`] || 'default',
    link[`${side}Name`],
  ];
  const keyOf = (end: readonly string[]): string => end.join('/').toLowerCase();
  const ends = new Map(
    [...declared.map(endOf), ...intentions.map(endOf), ['*', '*'] as const].map((end) => [keyOf(end), end]),
  );
  const peers = [...ends].map(([key, [namespace, name]]) => {
    const decisive = intentions.find((each) => [key, keyOf([namespace, '*']), '*/*'].includes(keyOf(endOf(each))));
    const rule =
      decisive &&
      `${qualified(decisive.SourceNS, decisive.SourceName)} → ${qualified(decisive.DestinationNS, decisive.DestinationName)}`;
    const isDeclared = declared.some((link) => keyOf(endOf(link)) === key);
    const reason = `${isDeclared ? "A proxy's upstream. " : ''}By ${rule ? `the intention ${rule}` : 'the default policy'}`;
    return { namespace, name, action: decisive ? decisive.Action || 'by HTTP request' : byDefault, reason };
  });
  return peers.sort((a, b) => Number(a.name === '*') - Number(b.name === '*'));
}
