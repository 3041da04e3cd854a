// The browser for any registered type.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { field } from '../address.js';
import { useLive } from '../live.js';
import { Button } from '../parts/form.js';
import { Loaded } from '../parts/loaded.js';
import { Empty, Link, Page } from '../parts/page.js';
import { Search, Table } from '../parts/table.js';
import { ControllerTable } from './controllers.js';
import {
  conditionBadges,
  nameOfType,
  OneResource,
  pathOfType,
  type Resource,
  resourceLink,
  type TypeName,
} from './resource.js';

const PAGE_SIZE = 50;

export function Resources(): VNode {
  const [type, name] = [field('type'), field('name')];
  if (!type) return <Types />;
  return name ? <OneResource type={type} name={name} /> : <OneType type={type} />;
}

function Types(): VNode {
  const live = useLive<{ types: { type: TypeName; scope: string; message: string }[] }>('/api', {}, { polls: true });
  return (
    <Page title="Resources">
      <Loaded live={live}>
        {(found) => (
          <Table
            label="Types"
            rows={found?.types.map((row) => ({ ...row, name: nameOfType(row.type) }))}
            keyOf={(row) => row.name}
            textOf={(row) => row.name}
            columns={{
              Type: ({ name }) => (
                <Link page="resources" fields={{ type: name }}>
                  {name}
                </Link>
              ),
              Scope: (row) => row.scope,
              Message: (row) => row.message,
            }}
            empty={<Empty command="praetor init widgets">There are no types that you may see. This starts one:</Empty>}
          />
        )}
      </Loaded>
    </Page>
  );
}

function OneType({ type }: { type: string }): VNode {
  const [start, setStart] = useState('');
  /** Of the pages up to this one, but for the first. */
  const [tokens, setTokens] = useState<string[]>([]);
  const fields = { page_size: PAGE_SIZE, name_prefix: start || undefined, page_token: tokens.at(-1) };
  const live = useLive<{ resources: Resource[]; nextPageToken?: string }>(pathOfType(type), fields, { polls: true });
  const next = live.answer?.value?.nextPageToken;
  const search = (text: string): void => {
    setStart(text);
    setTokens([]);
  };
  return (
    <Page title={type} trail={<Link page="resources">Resources</Link>}>
      <Search label="Names that start with" value={start} onInput={search} />
      <Loaded live={live}>
        {(found) => (
          <Table
            label="Resources"
            rows={found?.resources}
            keyOf={(row) => row.id.uid}
            columns={{
              Name: (row) => resourceLink(row.id),
              Conditions: conditionBadges,
              Owner: ({ owner }) => owner && resourceLink(owner, `${owner.type.kind} ${owner.name}`),
              Version: (row) => row.version,
            }}
            empty={
              <Empty command="praetor resource apply -f FILE">
                There are none here that you may see. This writes some:
              </Empty>
            }
          />
        )}
      </Loaded>
      <div class="row">
        {tokens.length > 0 && <Button onClick={() => setTokens(tokens.slice(0, -1))}>Previous page</Button>}
        {next && <Button onClick={() => next !== tokens.at(-1) && setTokens([...tokens, next])}>Next page</Button>}
      </div>
      <h2>Controllers</h2>
      <ControllerTable type={type} />
    </Page>
  );
}
