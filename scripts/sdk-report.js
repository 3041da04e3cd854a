// Compares the built SDK's declarations with the recorded report. With --record, rewrites the report.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const isRecording = process.argv.includes('--record');
const recorded = resolve('test/promises/sdk.api.md');
const scratch = resolve('dist/sdk-report');

// One entry for all of the package's, so that a type which several reach is reported once.
const entry = `${scratch}/entry.d.ts`;
mkdirSync(scratch, { recursive: true });
writeFileSync(
  entry,
  `import * as testing from '../sdk/testing.js';\nimport * as types from '../sdk/types.js';\nexport * from '../sdk/index.js';\nexport { testing, types };\n`,
);

const config = ExtractorConfig.prepare({
  configObjectFullPath: undefined,
  packageJsonFullPath: resolve('package.json'),
  configObject: {
    projectFolder: resolve(),
    mainEntryPointFilePath: entry,
    newlineKind: 'lf',
    compiler: {
      overrideTsconfig: { compilerOptions: { target: 'ES2023', module: 'NodeNext', types: ['node'] }, files: [entry] },
    },
    apiReport: {
      enabled: true,
      reportFileName: 'sdk',
      reportFolder: scratch,
      reportTempFolder: `${scratch}/temp`,
      includeForgottenExports: true,
    },
    messages: {
      compilerMessageReporting: { default: { logLevel: 'error' } },
      extractorMessageReporting: { default: { logLevel: 'none' } },
      tsdocMessageReporting: { default: { logLevel: 'none' } },
    },
  },
});

const { succeeded } = Extractor.invoke(config, {
  localBuild: true,
  messageCallback(message) {
    message.handled = message.category === 'console';
  },
});
if (!succeeded) process.exit(1);

// The compiler orders an inferred union by when it first met each member, which an incremental build changes.
const report = readFileSync(`${scratch}/sdk.api.md`, 'utf8').replace(/"[^"\n]*"(?: \| "[^"\n]*")+/g, (union) =>
  union.split(' | ').sort().join(' | '),
);
if (isRecording) writeFileSync(recorded, report);
else if (report !== readFileSync(recorded, 'utf8')) {
  spawnSync('diff', ['-u', recorded, '-'], { input: report, stdio: ['pipe', 'inherit', 'inherit'] });
  console.error('The SDK has changed. If every program that compiled before still does, run "npm run record:sdk".');
  process.exitCode = 1;
}
