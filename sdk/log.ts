// All that an implementation of `ReplicatedLog` needs, and all that the built-in one for PostgreSQL may import.
export { PraetorError } from '../internal/lib/errors.js';
export type { Row } from '../internal/storage/backend.js';
export type {
  LogCheckpoint,
  LogEntry,
  LogHead,
  LogInspection,
  LogServer,
  LogUpdate,
  ReplicatedLog,
  StoredLog,
} from '../internal/storage/replicated/log.js';
