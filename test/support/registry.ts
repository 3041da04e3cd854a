import { spawn } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { listening } from './discovery.js';

/** An npm registry on loopback, which serves the packages that are installed in a checkout. Resolves to its URL. */
export async function registryFor(t, root) {
  const { packages } = JSON.parse(readFileSync(join(root, 'package-lock.json'), 'utf8'));
  const folders = Object.keys(packages).filter((folder) => existsSync(join(root, folder, 'package.json')));
  const server = createServer(({ url, headers }, response) => {
    const [, number] = /^\/-\/(\d+)\.tgz$/.exec(url) ?? [];
    if (number) {
      const args = ['-c', '--hard-dereference', '--exclude=./node_modules', '--transform=s,^\\.,package,', '.'];
      return spawn('tar', args, { cwd: join(root, folders[number]) }).stdout.pipe(response);
    }
    const name = decodeURIComponent(url.slice(1));
    const versions = folders.flatMap((folder, position) => {
      if (!folder.endsWith(`node_modules/${name}`)) return [];
      const manifest = JSON.parse(readFileSync(join(root, folder, 'package.json'), 'utf8'));
      return [[manifest.version, { ...manifest, dist: { tarball: `http://${headers.host}/-/${position}.tgz` } }]];
    });
    response.writeHead(versions.length > 0 ? 200 : 404, { 'Content-Type': 'application/json' });
    return response.end(JSON.stringify({ name, 'dist-tags': {}, versions: Object.fromEntries(versions) }));
  });
  return `http://127.0.0.1:${await listening(t, server)}`;
}
