// Copies the prebuilt RocksDB addons for Node.js 20 into dist/native, so that the package carries them itself. As a
// dependency, `rocksdb` would run its install script on users' machines, and that compiles on any later Node.js.
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';

const PACKAGE = 'node_modules/rocksdb';
const OUT = 'dist/native';

/** Named as internal/storage/rocksdb/level-binding.ts looks for them. */
const ADDONS = {
  'linux-x64-glibc': 'linux-x64/node.napi.glibc.node',
  'linux-x64-musl': 'linux-x64/node.napi.musl.node',
  darwin: 'darwin-x64+arm64/node.napi.node',
  'win32-x64': 'win32-x64/node.napi.node',
};

const LICENCES = {
  'The npm package rocksdb 5.2.1': 'LICENSE',
  RocksDB: 'deps/rocksdb/rocksdb/LICENSE.Apache',
  'LevelDB, from which RocksDB derives': 'deps/rocksdb/rocksdb/LICENSE.leveldb',
  Snappy: 'deps/snappy/snappy-1.1.7/COPYING',
};

rmSync(OUT, { recursive: true, force: true });
mkdirSync(OUT, { recursive: true });
for (const [platform, file] of Object.entries(ADDONS))
  cpSync(`${PACKAGE}/prebuilds/${file}`, `${OUT}/rocksdb-${platform}.node`);
const texts = Object.entries(LICENCES).map(
  ([name, file]) => `# ${name}\n\n${readFileSync(`${PACKAGE}/${file}`, 'utf8')}`,
);
writeFileSync(`${OUT}/LICENSE`, texts.join('\n\n'));
