#!/bin/sh
# bin/praetor in a release: runs Praetor on the release's own Node.js, in this same process.
# PATH is neither used nor changed, so check scripts and watch handlers find the machine's programs.
praetor_launcher=$(command -p readlink -f -- "$0") || exit 1
exec "${praetor_launcher%/*/*}/libexec/node" "${praetor_launcher%/*/*}/dist/cmd/praetor.js" "$@"
