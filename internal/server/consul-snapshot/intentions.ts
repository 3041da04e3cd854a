import { withoutZeros } from '../../lib/json/consul-zeros.js';
import type { JsonObject } from '../../lib/json/exact.js';

/** The service-intentions entries that hold the intentions of a Consul before 1.9: one for each destination. */
export function intentionEntries(intentions: readonly JsonObject[]): JsonObject[] {
  const sources = new Map<string, JsonObject[]>(intentions.map(({ DestinationName }) => [String(DestinationName), []]));
  for (const each of intentions)
    sources.get(String(each.DestinationName))?.push(
      withoutZeros({
        Name: each.SourceName,
        Action: each.Action,
        Description: each.Description,
        LegacyID: each.ID,
        LegacyMeta: each.Meta,
        LegacyCreateTime: each.CreatedAt,
        LegacyUpdateTime: each.UpdatedAt,
      }),
    );
  return [...sources].map(([Name, Sources]) => ({ Kind: 'service-intentions', Name, Sources }));
}
