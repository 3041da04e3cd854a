import t from 'tap';
import { KvEntry } from '../../sdk/index.js';
import { browserFor, consoleFor } from '../support/browser.js';
import { must, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';

const browser = await browserFor(t);
const config = 'kv { history = 10 }';

t.test('a key is made, changed, compared, restored and deleted', async (t) => {
  const { http, url } = await serverFor(t, { config });
  const stored = async () => (await http.get('/v1/kv/app/db/settings?raw')).text;
  const ui = await consoleFor(t, browser, url);
  await ui.open('kv');
  await ui.follow('New key');
  await ui.input('Key').fill('app/db/settings');
  await ui.inspect('new-key');
  await ui.press('Continue');
  await ui.input('Value').fill('host = db-1\npool = 10\n');
  await ui.press('Save');
  await ui.sees('Modify index');
  await ui.input('Value').fill('host = db-1\npool = 50\n');
  await ui.press('Save');
  await ui.press('Compare');
  t.equal(await ui.page.locator('del').textContent(), '- pool = 10');
  t.equal(await ui.page.locator('ins').textContent(), '+ pool = 50');
  await ui.inspect('key');
  await ui.press('Restore');
  await ui.sees('Restored');
  t.equal(await stored(), 'host = db-1\npool = 10\n');
  await ui.sees('The values are the same');

  await ui.press('Delete');
  await ui.sees('This key does not exist');
  t.equal(await stored(), '');
  await ui.follow('app');
  await http.put('/v1/kv/app/cache/size', '1');
  await ui.sees('cache/');
  await ui.inspect('keys');
});

t.test('a change that another has overtaken is not saved, and not lost', async (t) => {
  const { http, url } = await serverFor(t);
  await http.put('/v1/kv/a', 'first');
  const ui = await consoleFor(t, browser, url);
  await ui.open('kv?key=a');
  await ui.sees('keep no history');
  await ui.input('Value').fill('mine');
  await http.put('/v1/kv/a', 'theirs');
  await ui.press('Save');
  await ui.sees('someone else has changed this key');
  await ui.sees('- theirs');
  t.equal((await http.get('/v1/kv/a?raw')).text, 'theirs');
  await ui.inspect('conflict');
  await ui.follow('Nodes');
  await ui.page.goBack();
  await ui.press('Overwrite with mine');
  await ui.sees('Saved.');
  t.equal((await http.get('/v1/kv/a?raw')).text, 'mine');
});

t.test('a save keeps every byte and digit that was not edited', async (t) => {
  const { http, url } = await serverFor(t);
  const ui = await consoleFor(t, browser, url);
  const values = ['a\r\nb\r\n', 'a\r\nb\n', '\ufeffmarked', '\n\nleading', '', Buffer.of(0, 255, 128)];
  for (const [name, value] of values.entries()) {
    await http.put(`/v1/kv/${name}?flags=18446744073709551615`, value);
    await ui.open(`kv?key=${name}`);
    await ui.input('Time to live').fill('1h');
    await ui.press('Save');
    await ui.sees('Expires');
    t.same((await http.get(`/v1/kv/${name}?raw`)).bytes, Buffer.from(value));
    t.match((await http.get(`/v1/kv/${name}`)).text, '18446744073709551615');
  }
});

t.test('hostile text stays text', async (t) => {
  const { http, url } = await serverFor(t, { config });
  const text = `<img src=x onerror=alert(1)>"'&amp;?#%2F\\`;
  const key = `a/../${text}`;
  for (const value of [`${text}1`, text]) await must(http.put(`/v1/kv/${encodeURIComponent(key)}`, value));
  await must(http.put(`/v1/event/fire/${encodeURIComponent(text)}`, text));
  await register(http, text, {
    Service: { Service: text, Tags: [text], Meta: { note: text } },
    Check: { CheckID: 'c', Name: text, Output: text },
  });
  const ui = await consoleFor(t, browser, url);
  const isInert = async (page) => {
    await ui.sees(text);
    t.equal(await ui.page.locator('main img').count(), 0, page);
  };
  await ui.open('kv');
  for (const name of ['a/', '../', text]) await ui.follow(name);
  await ui.press('Compare');
  t.equal(await ui.input('Value').inputValue(), text);
  await isInert('a key');
  for (const section of ['Services', 'Nodes']) {
    await ui.follow(section);
    await ui.follow(text);
    await ui.sees('Output');
    await isInert(section);
  }
  for (const path of ['events', `resources?type=kv.v1.Entry&name=${encodeURIComponent(key)}`]) {
    await ui.open(path);
    await ui.gone('Loading');
    await isInert(path);
  }
});

t.test('a folder of 100,000 keys is fetched and drawn a part at a time', async (t) => {
  const { client, url } = await serverFor(t);
  const nameOf = (number) => `key-${String(number).padStart(6, '0')}`;
  for (let start = 0; start < 100_000; start += 1000) {
    await client.transact((operations) => {
      for (let number = start; number < start + 1000; number++)
        operations.write(KvEntry, { name: `big/${nameOf(number)}`, data: {} });
    });
  }
  const ui = await consoleFor(t, browser, url);
  const sizes = [];
  ui.page.on('requestfinished', (request) => {
    if (request.url().includes('/v1/kv/'))
      sizes.push(request.response().then(async (each) => (await each.body()).length));
  });
  await ui.open('kv');
  await ui.follow('big/');
  await ui.sees(nameOf(199));
  t.equal(await ui.page.locator('tbody tr').count(), 200);
  await ui.press('Show more');
  await ui.sees(nameOf(399));
  await ui.input('Names that start with').fill('key-09999');
  await ui.sees(nameOf(99_999));
  t.ok(sizes.length >= 4 && Math.max(...(await Promise.all(sizes))) < 10_000);
  await ui.open('resources?type=kv.v1.Entry');
  await ui.press('Next page');
  await ui.sees(nameOf(50));
});
