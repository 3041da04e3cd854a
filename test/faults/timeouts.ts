// The servers' timeouts, scaled down so that a fault of a few seconds can outlast them. See docs/fault-testing.md.

/** How long etcd keeps its history. It compacts once in each such period, so a revision is gone after two. */
export const HISTORY_SECONDS = 10;
export const RPC_HOLD_MS = 2000;
export const LONG_FAULT_MS = 2 * HISTORY_SECONDS * 1000 + 2000;

export const SHORT_TIMEOUTS = `
  session_ttl_min = "1s"
  performance { rpc_hold_timeout = "${RPC_HOLD_MS}ms" }
`;
export const FREQUENT_CHECKPOINTS = 'storage { etcd { checkpoint_interval = "500ms" } }';
