import type { FunctionComponent, VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import { currentPage, hrefOf, navigate, ROOT, scope } from './address.js';
import { savedToken } from './api.js';
import { useLive } from './live.js';
import { Policies, Roles, Tokens } from './pages/acl/pages.js';
import { Cluster } from './pages/cluster.js';
import { Controllers } from './pages/controllers.js';
import { Events } from './pages/events.js';
import { Kv } from './pages/kv/browser.js';
import { Login, noteOrigin } from './pages/login.js';
import { Nodes } from './pages/nodes.js';
import { Resources } from './pages/resources.js';
import { Services } from './pages/services.js';
import { Link, Page } from './parts/page.js';
import { ThemeSwitch } from './parts/theme.js';

const PAGES = new Map<string, readonly [label: string, view: FunctionComponent]>([
  ['services', ['Services', Services]],
  ['nodes', ['Nodes', Nodes]],
  ['kv', ['Key/value', Kv]],
  ['events', ['Events', Events]],
  ['tokens', ['Tokens', Tokens]],
  ['policies', ['Policies', Policies]],
  ['roles', ['Roles', Roles]],
  ['cluster', ['Cluster', Cluster]],
  ['resources', ['Resources', Resources]],
  ['controllers', ['Controllers', Controllers]],
]);

export function Shell(): VNode {
  const [visit, setVisit] = useState(0);
  const main = useRef<HTMLElement>(null);
  useEffect(() => addEventListener('popstate', () => setVisit((count) => count + 1)), []);
  useEffect(() => (visit > 0 ? main.current?.focus() : undefined), [visit]);
  const page = currentPage();
  if (page !== 'login') noteOrigin();
  const View = page === 'login' ? Login : (PAGES.get(page)?.[1] ?? NotFound);
  return (
    <>
      <header>
        <button type="button" class="skip" onClick={() => main.current?.focus()}>
          Skip to the content
        </button>
        <p class="brand">
          <img src={`${ROOT}assets/icon.svg`} alt="" /> Praetor
        </p>
        <Scope key={`${savedToken()} ${scope().dc}`} page={page} />
        <nav aria-label="Sections">
          {[...PAGES].map(([name, [label]]) => (
            <Link key={name} page={name} look="section" isCurrent={name === page}>
              {label}
            </Link>
          ))}
        </nav>
        <ThemeSwitch />
        <Link page="login">{savedToken() ? 'Your token' : 'Log in'}</Link>
      </header>
      <main ref={main} tabIndex={-1}>
        <View key={visit} />
      </main>
    </>
  );
}

function Scope({ page }: { page: string }): VNode {
  const { dc, ns } = scope();
  const [everywhere, polls] = [{ ns: undefined }, { polls: true }];
  const datacenters = useLive<string[]>('/v1/catalog/datacenters', { ...everywhere, dc: undefined }, polls);
  const namespaces = useLive<{ Name: string }[]>('/v1/namespaces', everywhere, polls);
  const self = useLive<{ Namespace?: string }>('/v1/acl/token/self', everywhere, polls);
  const choice = (label: string, name: string, value: string, options: readonly string[]): VNode => (
    <label>
      {label}
      <select value={value} onChange={({ currentTarget }) => navigate(hrefOf(page, { [name]: currentTarget.value }))}>
        {[...new Set([...options, value])].map((option) => (
          <option key={option} value={option}>
            {option}
          </option>
        ))}
      </select>
    </label>
  );
  const names = namespaces.answer?.value?.map(({ Name }) => Name) ?? [];
  return (
    <div class="scope">
      {choice('Datacenter', 'dc', dc || (datacenters.answer?.value?.[0] ?? ''), datacenters.answer?.value ?? [])}
      {choice('Namespace', 'ns', ns || (self.answer?.value?.Namespace ?? 'default'), names)}
    </div>
  );
}

function NotFound(): VNode {
  return (
    <Page title="No such page">
      <Link page="services">Go to the services</Link>
    </Page>
  );
}
