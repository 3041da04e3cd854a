// The URL holds all that a deep link needs. Names go in the query string, since a browser normalizes the path.

export const ROOT = document.documentElement.dataset.root ?? '/ui/';

/** An event on the window, just before the console goes to another page. */
export const LEAVING = 'leaving';

export type Fields = Readonly<Record<string, string | number | bigint | undefined>>;

export function currentPage(): string {
  return location.pathname.slice(ROOT.length).replace(/\/$/, '') || 'overview';
}

export function field(name: string): string | undefined {
  return new URLSearchParams(location.search).get(name) ?? undefined;
}

/** Empty for the agent's datacenter and the token's namespace. */
export function scope(): { dc: string; ns: string } {
  return { dc: field('dc') ?? '', ns: field('ns') ?? '' };
}

/** Fields that keep a later request in the present datacenter and namespace. */
export function pinnedScope(): Fields {
  const { dc, ns } = scope();
  return { dc: dc || undefined, ns: ns || undefined };
}

/** With the present datacenter and namespace, unless the fields name others. */
export function queryOf(fields: Fields): string {
  const pairs = Object.entries({ ...pinnedScope(), ...fields }).flatMap(([name, value]) =>
    value === undefined ? [] : [`${name}=${encodeURIComponent(String(value).toWellFormed())}`],
  );
  return pairs.length > 0 ? `?${pairs.join('&')}` : '';
}

export function hrefOf(page: string, fields: Fields = {}): string {
  return ROOT + page + queryOf(fields);
}

/** With `replaces`, Back skips the present page. */
export function navigate(href: string, { replaces = false } = {}): void {
  dispatchEvent(new Event(LEAVING));
  if (replaces) history.replaceState(null, '', href);
  else history.pushState(null, '', href);
  dispatchEvent(new PopStateEvent('popstate'));
}

/** Notes part of a page's state in its URL. Nothing is drawn again. */
export function setFields(fields: Fields): void {
  const url = new URL(location.href);
  for (const [name, value] of Object.entries(fields)) {
    if (value) url.searchParams.set(name, String(value));
    else url.searchParams.delete(name);
  }
  if (url.href !== location.href) history.replaceState(history.state, '', url);
}
