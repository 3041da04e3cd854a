import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { browserFor, consoleFor } from '../support/browser.js';
import { must, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';

const browser = await browserFor(t);
const { http, url } = await serverFor(t, { config: 'kv { history = 10 }' });
const entry = async (key) => (await http.get(`/v1/kv/${key}`)).json[0];
const stored = async (key) => (await http.get(`/v1/kv/${key}?raw`)).text;

t.test('folders and keys are made, changed, compared, restored and deleted', async (t) => {
  const ui = await consoleFor(t, browser, url);
  await ui.open('kv');
  await ui.follow('New folder');
  await ui.fill({ Name: 'app' });
  await ui.press('Create');
  await ui.sees("the folder's own key");
  await ui.follow('New key');
  await ui.fill({ Name: 'db/settings', Value: 'host = db-1\npool = 10\n' });
  await ui.inspect('new-key');
  await ui.press('Create');
  await ui.sees('Modify index');
  await ui.fill({ Value: 'host = db-1\npool = 50\n' });
  await ui.button('Save').dblclick();
  await ui.sees('Saved.');
  await ui.fill({ Flags: 'many' });
  await ui.gone('Saved.');
  await ui.press('Save');
  await ui.page.locator('[aria-invalid=true]').waitFor();
  await ui.inspect('key');
  await ui.press('Discard my changes');
  await ui.press('Compare or restore');
  await ui.inspect('restore');
  t.match(await ui.confirm('Restore'), /- pool = 50\n\+ pool = 10/);
  await ui.sees('Restored');
  t.equal(await stored('app/db/settings'), 'host = db-1\npool = 10\n');

  await ui.press('Delete');
  t.match(await ui.confirm('Delete'), '"app/db/settings"');
  await ui.sees('This key does not exist');
  await ui.follow('app');
  for (const key of ['app/cache/size', 'app/name', 'apple']) await http.put(`/v1/kv/${key}`, '1');
  await ui.sees('cache/');
  await ui.inspect('keys');
  await ui.press('Delete folder');
  t.match(await ui.confirm('Delete'), 'deletes 3 keys');
  await ui.sees('apple');
  t.same((await http.get('/v1/kv/?keys')).json, ['apple']);
});

t.test('a change that another has overtaken is not lost, and overwrites only what was edited', async (t) => {
  await http.put('/v1/kv/a', 'first');
  const ui = await consoleFor(t, browser, url);
  await ui.open('kv?key=a');
  await ui.fill({ Value: 'mine' });
  await http.put('/v1/kv/a?flags=7&ttl=1h', 'theirs');
  const theirs = await entry('a');
  await ui.press('Save');
  await ui.sees('Not saved: someone else has changed this key');
  t.match(await ui.page.getByLabel('Conflict').innerText(), /Flags\n\+ 7[\s\S]*Expiry[\s\S]*- theirs\n\+ mine/);
  await ui.inspect('conflict');
  await ui.follow('Nodes');
  await ui.page.goBack();
  await ui.press('Overwrite with mine');
  await ui.sees('Saved.');
  t.match(await entry('a'), { Value: btoa('mine'), Flags: 7, ExpirationTime: theirs.ExpirationTime });
  await ui.fill({ 'Time to live': 'none' });
  await ui.press('Save');
  await waitFor(async () => !(await entry('a')).ExpirationTime);

  await ui.fill({ Value: 'again' });
  await http.del('/v1/kv/a');
  await ui.press('Create it again');
  await waitFor(async () => (await stored('a')) === 'again');
  t.equal((await entry('a')).Flags, 7);
});

t.test('a save keeps every byte and digit that was not edited', async (t) => {
  const ui = await consoleFor(t, browser, url);
  const values = ['a\r\nb\r\n', 'a\r\nb\n', '\ufeffmarked', '\n\nleading', '', Buffer.of(0, 255, 128)];
  for (const [name, value] of values.entries()) {
    await http.put(`/v1/kv/${name}?flags=18446744073709551615`, value);
    await ui.open(`kv?key=${name}`);
    await ui.fill({ 'Time to live': '1h' });
    await ui.press('Save');
    await ui.sees('Expires');
    t.same((await http.get(`/v1/kv/${name}?raw`)).bytes, Buffer.from(value));
    t.match((await http.get(`/v1/kv/${name}`)).text, '18446744073709551615');
  }
});

t.test('hostile text stays text', async (t) => {
  const text = `<img src=x onerror=alert(1)>"'&amp;?#%2F\\`;
  const [key, name] = [`a/../${text}`, encodeURIComponent(text)];
  for (const value of [`${text}1`, text]) await must(http.put(`/v1/kv/${encodeURIComponent(key)}`, value));
  await must(http.put(`/v1/event/fire/${name}`, text));
  await register(http, text, {
    Service: { Service: text, Tags: [text], Meta: { note: text } },
    Check: { CheckID: 'c', Name: text, Output: text },
  });
  await must(http.put('/v1/session/create', { Node: text, Name: text, NodeChecks: [] }));
  await must(
    http.put('/v1/config', {
      Kind: 'service-intentions',
      Name: text,
      Sources: [{ Name: text, Action: 'deny', Description: text }],
    }),
  );
  const ui = await consoleFor(t, browser, url);
  const isInert = async (page) => {
    await ui.sees(text);
    await ui.gone('Loading');
    t.equal(await ui.page.locator('main img').count(), 0, page);
  };
  await ui.open('kv');
  for (const each of ['a/', '../', text]) await ui.follow(each);
  await ui.press('Compare or restore');
  await ui.confirm('Close');
  t.equal(await ui.input('Value').inputValue(), text);
  await ui.press('Delete');
  await isInert('a key');
  const resource = `resources?type=kv.v1.Entry&name=${encodeURIComponent(key)}`;
  for (const path of [
    '',
    'services',
    `services?name=${name}`,
    `services?name=${name}&view=connections`,
    `nodes?name=${name}&view=sessions`,
    'events',
    'intentions',
    'config',
    resource,
  ]) {
    await ui.open(path);
    await isInert(path);
  }
});
