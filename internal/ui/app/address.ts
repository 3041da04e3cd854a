// The URL holds all that a deep link needs. Names go in the query string, since a browser normalizes the path.

export const ROOT = document.documentElement.dataset.root ?? '/ui/';

export type Fields = Readonly<Record<string, string | number | bigint | undefined>>;

export function currentPage(): string {
  return location.pathname.slice(ROOT.length).replace(/\/$/, '') || 'services';
}

export function field(name: string): string | undefined {
  return new URLSearchParams(location.search).get(name) ?? undefined;
}

/** Empty for the agent's datacenter and the token's namespace. */
export function scope(): { dc: string; ns: string } {
  return { dc: field('dc') ?? '', ns: field('ns') ?? '' };
}

/** With the present datacenter and namespace, unless the fields name others. */
export function queryOf(fields: Fields): string {
  const { dc, ns } = scope();
  const pairs = Object.entries({ dc: dc || undefined, ns: ns || undefined, ...fields }).flatMap(([name, value]) =>
    value === undefined ? [] : [`${name}=${encodeURIComponent(String(value).toWellFormed())}`],
  );
  return pairs.length > 0 ? `?${pairs.join('&')}` : '';
}

export function hrefOf(page: string, fields: Fields = {}): string {
  return ROOT + page + queryOf(fields);
}

export function navigate(href: string): void {
  history.pushState(null, '', href);
  dispatchEvent(new PopStateEvent('popstate'));
}
