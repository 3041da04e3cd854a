#!/usr/bin/env node
import { main } from '../internal/cli/main.js';

process.exitCode = await main(process.argv.slice(2));
