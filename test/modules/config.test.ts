import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { praetor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const Kind = 'control-plane-request-limit';
const PATH = `/v1/config/${Kind}`;

t.test('an entry is written, read, replaced whole, watched and deleted', async (t) => {
  const { http } = await serverFor(t);
  const absent = await http.get(`${PATH}/a`);
  const parked = http.get(`${PATH}/a?index=${absent.index}`);
  t.equal(
    (
      await http.put('/v1/config', {
        kind: Kind,
        name: 'a',
        read_rate: 500.5,
        kv: { write_rate: 7 },
        Meta: { by: 'ops' },
      })
    ).json,
    true,
  );
  const { CreateIndex, ModifyIndex, ...shown } = (await parked).json;
  t.strictSame(
    [absent.status, shown],
    [
      404,
      {
        Kind,
        Name: 'a',
        Mode: 'permissive',
        ReadRate: 500.5,
        WriteRate: 100,
        KV: { ReadRate: 100, WriteRate: 7 },
        Meta: { by: 'ops' },
      },
    ],
  );
  t.match((await http.get('/api/config/v1/controlplanerequestlimit/a')).json.data, { kv: { writeRate: 7 } });
  await must(http.put('/v1/config', (await parked).json));
  const put = async (cas) => (await http.put(`/v1/config?cas=${cas}`, { Kind, Name: 'a' })).json;
  t.strictSame([await put(0), await put(ModifyIndex), await put(ModifyIndex)], [false, true, false]);
  t.match((await http.get(PATH)).json, [{ Name: 'a', KV: undefined, CreateIndex }]);
  t.strictSame(
    [
      (await http.del(`${PATH}/a?cas=${ModifyIndex}`)).json,
      (await http.del(`${PATH}/a`)).json,
      (await http.get(PATH)).json,
    ],
    [false, {}, []],
  );
});

t.test('a faulty entry is refused, through either endpoint', async (t) => {
  const { http } = await serverFor(t);
  for (const [body, text] of [
    [{ Name: 'a' }, 'invalid config entry kind'],
    [{ Kind }, 'needs a Name'],
    [{ Kind, Name: 'a', Mode: 'strict' }, 'Mode'],
    [{ Kind, Name: 'a', ReadRat: 1 }, 'unknown field'],
    [{ Kind, Name: 'a', ACL: { ReadRate: -2 } }, 'requests a second'],
    [{ Kind, Name: 'a', ReadRate: '1' }, 'must be a number'],
    [{ Kind, Name: 'a', Namespace: 'team' }, 'in no namespace'],
    ['', 'decode failed'],
  ])
    t.match(await http.put('/v1/config', body), { status: 400, text }, text);
  t.equal(
    (await http.put('/api/config/v1/controlplanerequestlimit/a', { data: { source: { readRate: 'NaN' } } })).status,
    400,
  );
  t.strictSame([(await http.get('/v1/config/other')).status, (await http.get(PATH)).json], [400, []]);
});

t.test('the configuration creates the entries that are absent, also at a reload', async (t) => {
  const file = join(scratchDirectory(), 'entries.hcl');
  const bootstrap = (...names) =>
    writeFileSync(
      file,
      names
        .map((name) => `config_entries { bootstrap { kind = "${Kind}" name = "${name}" kv { read_rate = 5 } } }`)
        .join('\n'),
    );
  bootstrap('a');
  const { http, reload } = await serverFor(t, { configPaths: [file] });
  await waitFor(() => must(http.get(`${PATH}/a`)));
  await must(http.put('/v1/config', { Kind, Name: 'a' }));
  bootstrap('a', 'b');
  await reload();
  await waitFor(() => must(http.get(`${PATH}/b`)));
  t.match((await http.get(PATH)).json, [{ KV: undefined }, { KV: { ReadRate: 5 } }]);
  bootstrap('');
  await t.rejects(reload(), { message: /entries.hcl:1:.*needs a Name/ });
});

t.test('praetor config', async (t) => {
  const { url } = await serverFor(t);
  const run = (line, stdin = '') => praetor(['config', ...line.split(' ')], { stdin, env: { CONSUL_HTTP_ADDR: url } });
  const hcl = `Kind = "${Kind}"\nName = "a"\nReadRate = 200\nKV = {\n ReadRate = 50\n}\nMeta { Team = "x" }`;
  t.match(await run('write -', hcl), { code: 0, stdout: `Config entry written: ${Kind}/a` });
  t.match(await run('write -cas -', hcl), { code: 1, stderr: 'not updated' });
  t.match(await run('write -', JSON.stringify({ Kind, Name: 'b' })), { code: 0 });
  t.match(await run('write -', 'Kind = '), { code: 1, stderr: '-:1:' });
  t.match(JSON.parse((await run(`read -kind ${Kind} -name a`)).stdout), {
    ReadRate: 200,
    KV: { ReadRate: 50 },
    Meta: { Team: 'x' },
  });
  t.equal((await run(`list -kind ${Kind}`)).stdout, 'a\nb\n');
  t.match(await run(`delete -kind ${Kind} -name a -cas -modify-index 1`), { code: 1 });
  t.match(await run('delete -filename -', hcl), { code: 0 });
  t.match(await run(`read -kind ${Kind} -name a`), { code: 1, stderr: 'not found' });
});
