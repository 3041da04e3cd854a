/** The field `Namespace` of an answer. It is left out for the default namespace, as in Consul's community edition. */
export function shownNamespace(place: { readonly namespace: string } | undefined): string | undefined {
  return place?.namespace && place.namespace !== 'default' ? place.namespace : undefined;
}
