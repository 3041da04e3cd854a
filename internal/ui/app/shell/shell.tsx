import type { VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import { currentPage } from '../address.js';
import { Login } from '../pages/login.js';
import { Confirmation } from '../parts/dialog.js';
import { Link, Page } from '../parts/page.js';
import { beginVisit } from '../scroll.js';
import { Banner } from './banner.js';
import { Header } from './header.js';
import { SECTIONS } from './pages.js';

beginVisit();

export function Shell(): VNode {
  const [visit, setVisit] = useState(0);
  const main = useRef<HTMLElement>(null);
  useLayoutEffect(() => {
    addEventListener('popstate', () => {
      beginVisit();
      setVisit((count) => count + 1);
    });
  }, []);
  useEffect(() => (visit > 0 ? main.current?.focus({ preventScroll: true }) : undefined), [visit]);
  const page = currentPage();
  const found = Object.values(SECTIONS)
    .flat()
    .find(([name]) => name === page);
  const View = page === 'login' ? Login : (found?.[2] ?? NotFound);
  return (
    <>
      <Header page={page} visit={visit} onSkip={() => main.current?.focus()} />
      <main ref={main} tabIndex={-1}>
        <Banner visit={visit} />
        <div class="view" key={visit}>
          <View />
        </div>
        <Confirmation />
      </main>
    </>
  );
}

function NotFound(): VNode {
  return (
    <Page title="No such page">
      <Link page="overview">Go to the overview</Link>
    </Page>
  );
}
