/** The field `Namespace` of an answer. It is left out for the default one, as by a Consul that has no others. */
export function shownNamespace(place: { readonly namespace: string } | undefined): string | undefined {
  return place?.namespace && place.namespace !== 'default' ? place.namespace : undefined;
}
