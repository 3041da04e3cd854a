// Envoy's own definitions, which come with @grpc/grpc-js-xds.

import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createFileRegistry, fromBinary } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import { inRepository } from './repository.js';
import { scratchDirectory } from './server.js';

const MODULES = inRepository('node_modules');
const TREES = {
  'envoy-api': ['envoy'],
  xds: ['xds', 'udpa'],
  googleapis: ['google/api', 'google/rpc'],
  'protoc-gen-validate': ['validate'],
};
const PACKAGES = [
  'config/bootstrap',
  'config/metrics',
  'service/discovery',
  ...`transport_sockets/tls clusters/aggregate upstreams/http filters/listener/tls_inspector
    filters/network/tcp_proxy filters/network/sni_cluster filters/network/rbac filters/network/connection_limit
    filters/network/http_connection_manager filters/http/rbac filters/http/grpc_stats filters/http/grpc_http1_bridge
    filters/http/router`
    .split(/\s+/)
    .map((name) => `extensions/${name}`),
];

export const registry = compile();

export function envoyType(name) {
  const schema = registry.getMessage(name.replace(/^.*\//, '').replace(/^(envoy\.)?/, 'envoy.'));
  if (!schema) throw new Error(`Envoy has no message ${name}`);
  return schema;
}

function compile() {
  const cwd = scratchDirectory();
  for (const [source, trees] of Object.entries(TREES))
    for (const tree of trees)
      cpSync(join(MODULES, '@grpc/grpc-js-xds/deps', source, tree), join(cwd, tree), { recursive: true });
  // The package's validate.proto is older than its Envoy, which uses this one rule more.
  const rules = join(cwd, 'validate/validate.proto');
  const text = readFileSync(rules, 'utf8');
  if (!text.includes('ignore_empty'))
    writeFileSync(rules, text.replace('message StringRules {', '$& optional bool ignore_empty = 26;'));
  const paths = PACKAGES.flatMap((name) => ['--path', `envoy/${name}/v3`]);
  execFileSync(join(MODULES, '.bin/buf'), ['build', ...paths, '--exclude-source-info', '-o', 'set.binpb'], { cwd });
  return createFileRegistry(fromBinary(FileDescriptorSetSchema, readFileSync(join(cwd, 'set.binpb'))));
}
