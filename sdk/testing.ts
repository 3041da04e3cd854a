export { startTestServer, waitFor, waitForCondition } from '../internal/agent/test-kit.js';
export { FakeClock } from '../internal/lib/fake-clock.js';
export { backendSuite } from '../internal/storage/backend-suite.js';
