export { FakeClock } from '../internal/lib/time/fake-clock.js';
export { backendSuite } from '../internal/storage/backend-suite.js';
export { startTestServer, waitFor, waitForCondition } from './test-kit.js';
