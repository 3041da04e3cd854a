// Imports point one way, from the last of these layers to the first.
const layers = [
  'lib',
  'telemetry',
  'storage',
  'postgres',
  'resource',
  'limits',
  'filters',
  'controller|gateway|grpc|gossip',
  'rpc',
  'cluster',
  'modules',
  'dns|ecs|monitoring|proxy|remote|ui|xds',
  'config',
  'agent',
  'client',
  'server',
  'kubernetes|sync',
  'cli',
];

const oneWay = layers.slice(0, -1).map((layer, position) => ({
  name: 'one-way',
  severity: 'error',
  from: { path: `^internal/(${layer})/` },
  to: { path: `^(cmd|internal/(${layers.slice(position + 1).join('|')}))/` },
}));

module.exports = {
  forbidden: [
    ...oneWay,
    { name: 'no-cycles', severity: 'error', from: {}, to: { circular: true } },
    {
      name: 'features-know-neither-the-cluster-nor-the-server-port',
      severity: 'error',
      from: { pathNot: '^internal/(agent|cli|client|cluster|config|rpc|server)/' },
      to: { path: '^internal/(cluster|rpc)/' },
    },
    { name: 'lib-knows-no-schema', severity: 'error', from: { path: '^internal/lib/' }, to: { path: '^gen/' } },
    {
      name: 'the-platform-does-not-use-its-own-sdk',
      severity: 'error',
      from: { path: '^internal/', pathNot: '^internal/(kubernetes|modules|postgres)/' },
      to: { path: '^sdk/', pathNot: '^sdk/module\\.ts$' },
    },
    {
      name: 'modules-use-the-public-sdk',
      severity: 'error',
      from: { path: '^internal/modules/' },
      to: { path: '^(internal|sdk)/', pathNot: ['^internal/(modules|lib)/', '^sdk/authoring\\.ts$'] },
    },
    {
      name: 'postgres-uses-the-public-sdk',
      severity: 'error',
      from: { path: '^internal/postgres/' },
      to: { path: '^(gen|internal|sdk)/', pathNot: ['^internal/postgres/', '^sdk/log\\.ts$'] },
    },
    {
      name: 'kubernetes-uses-the-public-sdk',
      severity: 'error',
      from: { path: '^internal/kubernetes/' },
      to: { path: '^(internal|sdk)/', pathNot: ['^internal/(kubernetes|lib)/', '^sdk/(authoring|types)\\.ts$'] },
    },
    {
      name: 'a-module-is-reached-through-its-index',
      severity: 'error',
      from: { path: '^(internal/modules/[^/]+|internal/[^/]+|sdk|cmd)/' },
      to: { path: '^internal/modules/', pathNot: ['^$1/', '^internal/modules/[^/]+/index\\.ts$'] },
    },
    {
      name: 'no-dev-dependencies',
      severity: 'error',
      // The console is bundled.
      from: { pathNot: '^internal/ui/app/' },
      to: { dependencyTypes: ['npm-dev', 'npm-no-pkg'] },
    },
  ],
  options: {
    doNotFollow: { path: 'node_modules' },
    tsPreCompilationDeps: true,
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'node', 'default'] },
  },
};
