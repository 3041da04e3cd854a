import t from 'tap';
import { backendSuite } from '../../sdk/testing.js';
import { backendFactories } from '../support/backends.js';

for (const [backend, factory] of Object.entries(backendFactories)) {
  for (const { name, run } of backendSuite(factory)) t.test(`${backend}: ${name}`, (t) => t.resolves(run()));
}

t.test('the suite fails a backend that forgets', async (t) => {
  const forgetful = async () => async () => (await backendFactories.memory())();
  const outcomes = await Promise.allSettled(backendSuite(forgetful).map(({ run }) => run()));
  t.ok(outcomes.filter(({ status }) => status === 'rejected').length >= 4);
});
