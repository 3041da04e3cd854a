import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { PACKAGE_ROOT } from '../../lib/process/package.js';

/** Packs the running copy of Praetor as npm would, without needing npm. */
export async function packRunningCopy(file: string): Promise<void> {
  const {
    scripts: _,
    devDependencies: __,
    ...manifest
  } = JSON.parse(await readFile(join(PACKAGE_ROOT, 'package.json'), 'utf8'));
  const parts = [...manifest.files, 'README.md', 'LICENSE'].filter((part) => existsSync(join(PACKAGE_ROOT, part)));
  const folder = await mkdtemp(join(tmpdir(), 'praetor-pack-'));
  try {
    for (const part of parts) {
      await mkdir(dirname(join(folder, part)), { recursive: true });
      await symlink(join(PACKAGE_ROOT, part), join(folder, part));
    }
    await writeFile(join(folder, 'package.json'), JSON.stringify(manifest, null, 2));
    await mkdir(dirname(file), { recursive: true });
    const options = { file: resolve(file), cwd: folder, prefix: 'package', gzip: true, portable: true, follow: true };
    await (await import('tar')).create(options, ['package.json', ...parts]);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
