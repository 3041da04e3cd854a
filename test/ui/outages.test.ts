// Through a client agent, with ACLs.
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { as, DENY, ROOT } from '../support/acl.js';
import { browserFor, consoleFor } from '../support/browser.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';
import { must } from '../support/discovery.js';

const cluster = new TestCluster(t, ['-bootstrap-expect=3', '-hcl', DENY]);
const [browser] = await Promise.all([browserFor(t), cluster.start()]);
const client = await cluster.addClient('-hcl', 'acl { enabled = true default_policy = "deny" }').start();
const root = as(client.http, ROOT);
const write = (key, value) => waitFor(() => must(root.put(`/v1/kv/${key}`, value)), PATIENCE_MS);
await write('k', 'first');

async function windowAt(t, path, context?) {
  const ui = await consoleFor(t, browser, client.url, context);
  await ui.page.addInitScript(`sessionStorage.setItem('praetor.token', '${ROOT}')`);
  await ui.open(path);
  return ui;
}

const shows = (ui, text) => waitFor(async () => (await ui.input('Value').inputValue()) === text, PATIENCE_MS);

async function warnsInTime(t, ui, text) {
  const start = performance.now();
  await ui.sees(text);
  t.ok(performance.now() - start < 10_000, `"${text}" took ${Math.round(performance.now() - start)} ms`);
}

t.test('ten windows share one connection, and a hidden one catches up', async (t) => {
  const first = await windowAt(t, 'kv?key=k');
  const others = [];
  for (let n = 0; n < 9; n++) others.push(await windowAt(t, `kv?key=w${n}`, first.context));
  for (const [n, ui] of others.entries()) await write(`w${n}`, `value ${n}`).then(() => shows(ui, `value ${n}`));
  await first.fill({ Value: 'second' });
  await first.press('Save');
  await first.sees('Saved.');

  const [hidden, witness] = others;
  const setHidden = (value) =>
    hidden.page.evaluate(`Object.defineProperty(document, 'hidden', { value: ${value}, configurable: true });
      document.dispatchEvent(new Event('visibilitychange')); new Promise((done) => setTimeout(done, 100))`);
  await setHidden(true);
  for (const key of ['w0', 'w1']) await write(key, 'meanwhile');
  await shows(witness, 'meanwhile');
  t.equal(await hidden.input('Value').inputValue(), 'value 0');
  await setHidden(false);
  await shows(hidden, 'meanwhile');
});

t.test('an agent that hangs is noticed, also without shared workers, and a request to it times out', async (t) => {
  const context = await browser.newContext();
  await context.addInitScript('delete window.SharedWorker');
  const ui = await windowAt(t, 'kv?key=k', context);
  await ui.fill({ Value: 'typed' });
  client.run.child.kill('SIGSTOP');
  t.teardown(() => client.run.child.kill('SIGCONT'));
  await ui.press('Save');
  t.equal(await ui.button('Save').getAttribute('aria-busy'), 'true');
  await warnsInTime(t, ui, 'The agent does not answer');
  await ui.sees('may or may not have been made');
  client.run.child.kill('SIGCONT');
  await ui.gone('What you see may be out of date');
  await shows(ui, 'typed');
});

t.test('a form outlasts the death of the leader, and the loss of the quorum', async (t) => {
  const ui = await windowAt(t, 'kv?key=outage');
  const { leader, followers } = await cluster.settled();
  await ui.fill({ Value: 'one' });
  await leader.stop();
  await write('other', '');
  await ui.press('Save');
  await ui.sees('Saved.');

  await ui.fill({ Value: 'two' });
  await followers[0].stop();
  await warnsInTime(t, ui, 'in touch with no leader');
  await ui.follow('Overview');
  await ui.page.getByRole('row', { name: `${followers[0].name} does not answer` }).waitFor();
  await ui.sees('passing');
  const looks = (selector) =>
    ui.page.locator(selector).evaluateAll((all) => all.map((each) => getComputedStyle(each).color));
  t.same(new Set(await looks('.passing')), new Set(await looks('p.hint')), 'nothing is green');
  await ui.inspect('outage');
  await ui.page.goBack();
  await shows(ui, 'two');
  await followers[0].start();
  await ui.gone('in touch with no leader');
  await write('other', 'again');
  await ui.press('Save');
  await ui.sees('Saved.');
  t.equal((await root.get('/v1/kv/outage?raw')).text, 'two');

  await client.stop();
  await warnsInTime(t, ui, 'The agent cannot be reached');
});
