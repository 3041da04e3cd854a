#!/usr/bin/env node
// Replaces node-gyp-build as the install script of the `rocksdb` package, and deliberately does nothing. The real
// script loads the prebuilt addon, which aborts on Node.js 22 and later, and then starts a compile of several minutes.
// The build needs only the prebuilt files from that package: see scripts/copy-native.js.
