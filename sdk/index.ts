export type { Server } from '../internal/agent/agent.js';
export { Entry as KvEntry } from '../internal/modules/kv/index.js';
export { defineOperationKind } from '../internal/modules/txn/index.js';
export {
  type RunControllersOptions,
  type RunningControllers,
  runControllers,
} from '../internal/remote/run-controllers.js';
export { type ClientOptions, createClient } from '../internal/resource/remote.js';
export { type Backend, type Batch, NotApplied, type Replica, type Row } from '../internal/storage/backend.js';
export * from './authoring.js';
export type {
  LogCheckpoint,
  LogEntry,
  LogHead,
  LogInspection,
  LogServer,
  LogUpdate,
  ReplicatedLog,
  StoredLog,
} from './log.js';
export { type ServerOptions, startServer } from './start-server.js';
