// Puts relays in front of the Unix sockets in a server's data directory.
import { linkSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ETCD_CLIENT_SOCKET, RPC_SOCKET } from '../../internal/rpc/run-directory.js';
import { startRelay } from './relay.js';

const POLL_MS = 5;
const MEMBER_SOCKET = 'member:0';

/** Relays the calls that other servers make to this one, from its next start on. */
export async function relayServerCalls(server, delays) {
  const relay = join(dirname(server.dataDir), 'rpc-relay');
  const [socket, moved, link] = ['', '.moved', '.link'].map((end) => join(server.dataDir, 'run', RPC_SOCKET + end));
  await startRelay({ path: relay }, { path: moved }, delays);
  const { ino } = statSync(relay);
  // The server makes its socket anew at each start. A peer that connects before the swap is not relayed.
  const swap = () => {
    if ((statSync(socket, { throwIfNoEntry: false })?.ino ?? ino) === ino) return;
    try {
      linkSync(socket, moved);
      linkSync(relay, link);
      renameSync(link, socket);
    } catch (error) {
      // The server is clearing away the sockets of its last run.
      if (error.code !== 'ENOENT') throw error;
    }
  };
  const start = server.start.bind(server);
  server.start = (...args) => {
    const timer = setInterval(swap, POLL_MS);
    return start(...args).finally(() => {
      clearInterval(timer);
      swap();
    });
  };
}

/**
 * Relays a server's calls to its managed member. The server is given a script as its etcd, which makes the real one
 * listen on another socket and links the relay's in its place. So the server can never connect past the relay.
 */
export async function relayMemberCalls(server, binary, delays) {
  const [relay, script] = ['etcd-relay', 'etcd'].map((name) => join(dirname(server.dataDir), name));
  await startRelay({ path: relay }, { path: join(server.dataDir, 'run', MEMBER_SOCKET) }, delays);
  const lines = [
    '#!/bin/sh',
    `case "$*" in *--listen-client-urls=*) ;; *) exec '${binary}' "$@" ;; esac`,
    `rm -f ${MEMBER_SOCKET} && ln -f '${relay}' ${ETCD_CLIENT_SOCKET} || exit`,
    `exec '${binary}' "$@" --listen-client-urls=unix://${MEMBER_SOCKET}`,
  ];
  writeFileSync(script, `${lines.join('\n')}\n`, { mode: 0o755 });
  server.args.push('-hcl', `storage { etcd { binary = "${script}" } }`);
}
