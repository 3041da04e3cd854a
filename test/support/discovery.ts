import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';
import dnsPacket from 'dns-packet';
import { waitFor } from '../../sdk/testing.js';

/** Throws unless the answer is a success. */
export async function must(answering) {
  const answer = await answering;
  if (answer.status >= 300) throw new Error(`${answer.status} ${answer.text}`);
  return answer;
}

/** Registers an external node, with whatever else is given. */
export const register = (http, Node, more = {}, headers = {}) =>
  must(http.put('/v1/catalog/register', { Node, Address: '192.0.2.1', ...more }, headers));

/** An agent's node, in full. The leader may register the member before the agent has said what else it knows of it. */
export const describedNode = (http, name) =>
  waitFor(async () => {
    const node = (await http.get(`/v1/catalog/node/${name}`)).json?.Node;
    // Until it is registered, a name such as "c1" can match the start of another node's ID.
    const isNamed = node?.Node.toLowerCase() === name.toLowerCase() || node?.ID === name;
    return isNamed && node.TaggedAddresses && node;
  });

/** A registration's fields for an instance with one check. */
export const instance = (name, Status = 'passing', more = {}) => ({
  Service: { Service: name, Port: 80, ...more },
  Check: { CheckID: `${name}-up`, Name: 'up', ServiceID: name, Status },
});

export const createSession = async (http, body = {}) => (await must(http.put('/v1/session/create', body))).json.ID;

export const passingNodes = async (http, name) =>
  (await must(http.get(`/v1/health/service/${name}?passing`))).json.map(({ Node }) => Node.Node);

/** Sends bytes to a DNS port, and resolves to the bytes of its answer. */
export async function exchange(address, packet, tcp = false) {
  const [host, port] = address.split(':');
  const signal = AbortSignal.timeout(10_000);
  if (tcp) {
    const length = Buffer.of(packet.length >> 8, packet.length & 255);
    return (await buffer(connect({ host, port, signal }).end(Buffer.concat([length, packet])))).subarray(2);
  }
  const socket = createSocket('udp4');
  socket.send(packet, port, host);
  const [answer] = await once(socket, 'message', { signal }).finally(() => socket.close());
  return answer;
}

/** `size` makes it an EDNS query. The decoded answer also has its length, as `bytes`. */
export async function lookUp(address, name, type = 'A', { size = 0, tcp = false } = {}) {
  const additionals = size ? [{ type: 'OPT', name: '.', udpPayloadSize: size }] : [];
  const query = { type: 'query', id: 7, flags: dnsPacket.RECURSION_DESIRED, questions: [{ name, type }], additionals };
  const answer = await exchange(address, dnsPacket.encode(query), tcp);
  const decoded = dnsPacket.decode(answer);
  return { ...decoded, bytes: answer.length, data: decoded.answers.map(({ data }) => data) };
}

/** Resolves to the port that a server of Node's got. It closes with the test. */
export async function listening(t, server) {
  const sockets = new Set();
  server.on('connection', (socket) => sockets.add(socket.on('error', () => {})));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return server.address().port;
}
