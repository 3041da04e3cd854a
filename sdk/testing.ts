export { FakeClock } from '../internal/lib/time/fake-clock.js';
export { backendSuite } from './backend-suite/backend-suite.js';
export { replicatedLogSuite } from './backend-suite/log-suite.js';
export { startTestDeployment, type TestDeploymentOptions } from './test-deployment.js';
export { startTestServer, waitFor, waitForCondition } from './test-kit.js';
