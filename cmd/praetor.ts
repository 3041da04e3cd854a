#!/usr/bin/env node
import { fileURLToPath } from 'node:url';
import { loadBundle } from '../internal/cli/bundle.js';

const argv = process.argv.slice(2);
if (argv[0] === 'agent') {
  const { withSizedHeap } = await import('../internal/cli/sized-heap.js');
  process.exitCode = await withSizedHeap(fileURLToPath(import.meta.url), () => loadBundle('agent').main(argv));
} else {
  process.exitCode = await loadBundle('commands').main(argv);
}
