/**
 * The index that /v1/event/list gives a list that ends with this event. Consul's Go client works it out too, to find
 * its place.
 */
export function indexOfEvent(id: string): bigint {
  const hex = id.replaceAll('-', '');
  return BigInt(`0x${hex.slice(0, 16)}`) ^ BigInt(`0x${hex.slice(16)}`);
}
