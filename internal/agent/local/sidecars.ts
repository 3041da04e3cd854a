import { completed, type ServiceDefinition } from '../../config/local-definitions.js';
import { keyOfService } from '../../config/local-keys.js';
import type { PortRange } from '../../config/mesh.js';
import { invalid, quote } from '../../lib/errors.js';
import type { LocalState } from './local-state.js';

/** The services, each followed by its sidecar. One that names no port keeps the one that it has, or gets a free one. */
export function withSidecars(
  definitions: readonly ServiceDefinition[],
  state: LocalState,
  range: PortRange | undefined,
): readonly ServiceDefinition[] {
  if (!definitions.some(({ sidecar }) => sidecar)) return definitions;
  const named = new Set(definitions.flatMap(({ service, sidecar }) => [service.port, sidecar?.service.port]));
  const taken = new Set([...named, ...[...state.services.values()].map(({ current }) => current.port)]);
  const portFor = (sidecar: ServiceDefinition): number => {
    if (!range)
      throw invalid(`the sidecar ${quote(sidecar.service.id)} needs a Port, since the agent has no range of them`);
    const { first, last } = range;
    const present = state.services.get(keyOfService(sidecar))?.current.port ?? 0;
    if (present >= first && present <= last && !named.has(present)) return present;
    for (let port = first; port <= last; port++) {
      if (taken.has(port)) continue;
      taken.add(port);
      return port;
    }
    throw invalid(
      `no port from ${first} to ${last} is left for the sidecar ${quote(sidecar.service.id)}: raise ports.sidecar_max_port`,
    );
  };
  return definitions.flatMap(({ sidecar, ...own }) =>
    sidecar ? [own, completed(sidecar, sidecar.service.port || portFor(sidecar))] : [own],
  );
}
