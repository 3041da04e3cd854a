import type { VNode } from 'preact';
import { useLayoutEffect, useState } from 'preact/hooks';
import { ROOT, scope } from '../address.js';
import { statusOf } from '../api.js';
import { useLive } from '../live.js';
import { nameOfToken, useOwnToken } from '../own-token.js';
import { Link } from '../parts/page.js';
import { ThemeSwitch } from '../parts/theme.js';
import { token } from '../session.js';
import { useStore } from '../store.js';
import { SECTIONS } from './pages.js';

/** On a phone it is one line, with the rest behind a button. */
export function Header({ page, visit, onSkip }: { page: string; visit: number; onSkip(): void }): VNode {
  const [isOpen, setOpen] = useState(false);
  useLayoutEffect(() => setOpen(false), [visit]);
  const [secret, self] = [useStore(token), useOwnToken()];
  const datacenters =
    useLive<string[]>('/v1/catalog/datacenters', { dc: undefined, ns: undefined }, { polls: true }).answer?.value ?? [];
  const namespaces = useLive<{ Name: string }[]>('/v1/namespaces', { ns: undefined }).answer?.value ?? [];
  const [dc, ns] = [scope().dc || (datacenters[0] ?? ''), scope().ns || (self.answer?.value?.Namespace ?? 'default')];
  const own =
    statusOf(self.error) === 403 ? 'expired or deleted' : self.answer?.value && nameOfToken(self.answer.value);
  return (
    <header>
      <button type="button" class="skip" onClick={onSkip}>
        Skip to the content
      </button>
      <div class="bar">
        <p class="brand">
          <img src={`${ROOT}assets/icon.svg`} alt="" /> Praetor
        </p>
        <span class="where hint">{`${dc} / ${ns}`}</span>
        <button type="button" aria-expanded={isOpen} onClick={() => setOpen(!isOpen)}>
          Menu
        </button>
      </div>
      <div class={isOpen ? 'menu open' : 'menu'}>
        <div class="scope" key={visit}>
          <Switch label="Datacenter" page={page} name="dc" value={dc} options={datacenters} />
          <Switch label="Namespace" page={page} name="ns" value={ns} options={namespaces.map(({ Name }) => Name)} />
          {statusOf(self.error) !== 401 && <Link page="login">{secret ? `Token: ${own ?? '…'}` : 'Log in'}</Link>}
        </div>
        <nav aria-label="Sections">
          {Object.entries(SECTIONS).map(([group, sections]) => (
            <div key={group}>
              {group && <p class="hint group">{group}</p>}
              {sections.map(([name, label]) => (
                <Link key={name} page={name} look="section" isCurrent={name === page}>
                  {label}
                </Link>
              ))}
            </div>
          ))}
        </nav>
        <ThemeSwitch />
      </div>
    </header>
  );
}

/** A list of links, since a select box would switch at the first arrow key. */
function Switch(props: {
  label: string;
  page: string;
  name: string;
  value: string;
  options: readonly string[];
}): VNode {
  const { label, page, name, value, options } = props;
  return (
    <details class="switch">
      <summary>
        <span class="hint">{label}</span> {value}
      </summary>
      <div>
        {[...new Set([...options, value])].filter(Boolean).map((option) => (
          <Link key={option} page={page} fields={{ [name]: option }} look="section" isCurrent={option === value}>
            {option}
          </Link>
        ))}
      </div>
    </details>
  );
}
