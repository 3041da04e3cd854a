import type { FunctionComponent } from 'preact';
import { AuthMethods, BindingRules, Namespaces, Policies, Roles, Tokens } from '../pages/access/pages.js';
import { Nodes } from '../pages/catalog/nodes.js';
import { Services } from '../pages/catalog/services.js';
import { Cluster } from '../pages/cluster.js';
import { Controllers } from '../pages/controllers.js';
import { Events } from '../pages/events.js';
import { Kv } from '../pages/kv/browser.js';
import { ConfigEntries } from '../pages/mesh/config-entries.js';
import { Intentions } from '../pages/mesh/intentions.js';
import { Overview } from '../pages/overview.js';
import { Resources } from '../pages/resources/lists.js';

type Section = readonly [page: string, label: string, view: FunctionComponent];

/** The menu, by its groups. */
export const SECTIONS: Readonly<Record<string, readonly Section[]>> = {
  '': [
    ['overview', 'Overview', Overview],
    ['services', 'Services', Services],
    ['nodes', 'Nodes', Nodes],
    ['kv', 'Key/value', Kv],
    ['events', 'Events', Events],
  ],
  Mesh: [
    ['intentions', 'Intentions', Intentions],
    ['config', 'Config entries', ConfigEntries],
  ],
  Access: [
    ['tokens', 'Tokens', Tokens],
    ['policies', 'Policies', Policies],
    ['roles', 'Roles', Roles],
    ['auth-methods', 'Auth methods', AuthMethods],
    ['binding-rules', 'Binding rules', BindingRules],
    ['namespaces', 'Namespaces', Namespaces],
  ],
  System: [
    ['cluster', 'Cluster', Cluster],
    ['resources', 'Resources', Resources],
    ['controllers', 'Controllers', Controllers],
  ],
};
