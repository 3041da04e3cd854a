#!/usr/bin/env node
import { loadBundle } from '../internal/cli/bundle.js';

const argv = process.argv.slice(2);
process.exitCode = await loadBundle(argv[0] === 'agent' ? 'agent' : 'commands').main(argv);
