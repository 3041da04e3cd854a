// Compares the built SDK's declarations with the recorded report. With --record, rewrites the report.
import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const isRecording = process.argv.includes('--record');
const [recorded, scratch] = ['test/promises', 'dist/sdk-report'].map((folder) => resolve(folder));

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
      reportFolder: recorded,
      reportTempFolder: scratch,
      includeForgottenExports: true,
    },
    messages: {
      compilerMessageReporting: { default: { logLevel: 'error' } },
      extractorMessageReporting: { default: { logLevel: 'none' } },
      tsdocMessageReporting: { default: { logLevel: 'none' } },
    },
  },
});

const { succeeded, apiReportChanged } = Extractor.invoke(config, {
  localBuild: isRecording,
  messageCallback(message) {
    message.handled = message.category === 'console';
  },
});
if (apiReportChanged && !isRecording) {
  spawnSync('diff', ['-u', `${recorded}/sdk.api.md`, `${scratch}/sdk.api.md`], { stdio: 'inherit' });
  console.error('The SDK has changed. If every program that compiled before still does, run "npm run record:sdk".');
}
process.exitCode = succeeded ? 0 : 1;
