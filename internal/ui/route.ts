import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { defineCoreRoute } from '../gateway/core-route.js';
import { type Reply, textReply } from '../gateway/reply.js';
import type { Route } from '../gateway/route.js';
import { isLoopback } from '../lib/net/address.js';
import { PACKAGE_ROOT } from '../lib/process/package.js';

/** Where `npm run build` puts the bundle of ./app. */
const ASSETS = join(PACKAGE_ROOT, 'dist/ui');
const TYPES = new Map(
  Object.entries({
    'main.js': 'text/javascript',
    'worker.js': 'text/javascript',
    'main.css': 'text/css',
    'icon.svg': 'image/svg+xml',
  }),
);
const POLICY = [
  "default-src 'none'",
  ...['script', 'style', 'img', 'connect'].map((kind) => `${kind}-src 'self'`),
  ...['base-uri', 'form-action', 'frame-ancestors'].map((name) => `${name} 'none'`),
  "require-trusted-types-for 'script'",
].join('; ');

export interface ConsoleConfig {
  /** If it is not set, only for connections to a loopback address. */
  readonly isEnabled: boolean | undefined;
  /** With a slash at each end, and nothing that a page would need to escape. */
  readonly path: string;
}

export const NOT_SERVED = textReply(404, 'The console is off here: see ui_config.enabled');

export function isServedAt({ isEnabled }: ConsoleConfig, localAddress: string): boolean {
  return isEnabled ?? isLoopback(localAddress);
}

/** The web console. It is a client of the API like any other, and so holds no data and needs no token. */
export function consoleRoute(config: ConsoleConfig): Route {
  const { path } = config;
  return defineCoreRoute({
    method: 'GET',
    path: `${path.slice(0, -1)}/*page` as '/ui/*page',
    summary: 'The web console',
    rateLimitClass: false,
    datacenter: 'local',
    async handle(request, { page }): Promise<Reply> {
      if (!isServedAt(config, request.localAddress)) return NOT_SERVED;
      const name = /^assets\/(.*)/s.exec(page)?.[1];
      const type = name === undefined ? 'text/html' : TYPES.get(name);
      if (!type) return textReply(404, 'No such file');
      return {
        body: name ? await readFile(join(ASSETS, name)) : pageAt(path),
        headers: {
          'Content-Type': `${type}; charset=utf-8`,
          'Content-Security-Policy': POLICY,
          'X-Content-Type-Options': 'nosniff',
          'Referrer-Policy': 'no-referrer',
          'Cache-Control': 'no-cache',
        },
      };
    },
  });
}

function pageAt(path: string): string {
  return `<!doctype html>
<html lang="en" data-root="${path}">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Praetor</title>
<link rel="icon" href="${path}assets/icon.svg">
<link rel="stylesheet" href="${path}assets/main.css">
<script type="module" src="${path}assets/main.js"></script>
</head>
<body><noscript>The console needs JavaScript.</noscript></body>
</html>
`;
}
