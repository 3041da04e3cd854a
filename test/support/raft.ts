import { waitFor } from '../../sdk/testing.js';
import { raftFactory } from './backends.js';
import { openPlatform } from './platform.js';
import { testType } from './server.js';

export const Item = testType('Item', { validateName() {} });

export const write = ({ client }, name, address = '', more = {}) =>
  client.write(Item, { name, data: { address }, ...more });

/**
 * Servers in this process, on one prefix of a real etcd. `link.carry` decides what becomes of a forwarded message, and
 * a backend's `gate` holds its batches up. `start` does not wait for the state to load, and `open` does.
 */
export async function raftServers(t, address, more = {}) {
  const link = { carry: (deliver) => deliver() };
  const servers = [];
  const forward = (id, request) =>
    link.carry(() => servers.find(({ backend }) => backend.options.id === id).backend.receive(request));
  const connect = await raftFactory(address, { peers: { forward, readIndex: () => Promise.reject() }, ...more })();
  const start = async () => {
    const backend = connect();
    const openBackend = backend.open.bind(backend);
    backend.open = (replica) =>
      openBackend({
        ...replica,
        apply: (batch) => backend.gate?.then(() => replica.apply(batch)) ?? replica.apply(batch),
      });
    const system = { ...(await openPlatform(backend, [Item])), backend };
    t.teardown(system.close);
    servers.push(system);
    return system;
  };
  const open = async () => {
    const system = await start();
    await waitFor(() => system.backend.standing().leaderKnown, 30_000);
    return system;
  };
  return { link, start, open };
}
