import { readFile, rm, writeFile } from 'node:fs/promises';
import { type ClientHttp2Session, connect } from 'node:http2';
import { join } from 'node:path';
import { create, toBinary } from '@bufbuild/protobuf';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { anyPack } from '@bufbuild/protobuf/wkt';
import { ReadRequestSchema, WriteRequestSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { EntrySchema } from '../../gen/praetor/kv/v1/kv_pb.js';
import { runTool } from '../process.js';
import type { System } from '../systems.js';
import { CONCURRENCY, VALUE_BYTES, type Workload, withLatencies } from '../workload.js';

interface Rpc {
  readonly path: string;
  /** With gRPC's five-byte prefix. */
  readonly body: Buffer;
}

const SERVICE = '/hashicorp.consul.resource.ResourceService';
const ID = { type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' }, name: 'bench' };
const VALUE = Buffer.alloc(VALUE_BYTES, 'v');

/** One key, read again and again by h2load. */
export const grpcRead: Workload = {
  unit: '/s',
  peers: ['echo', 'etcd'],
  async prepare(system) {
    if (system.name !== 'echo') await withSession(system, (session) => call(session, writeOf(system)));
  },
  async measure(system, seconds) {
    const rpc = readOf(system);
    const answerBytes = await withSession(system, (session) => call(session, rpc));
    const [bodyFile, logFile] = [join(system.scratch, 'request'), join(system.scratch, 'requests.log')];
    await Promise.all([writeFile(bodyFile, rpc.body), rm(logFile, { force: true })]);
    const output = await runTool('h2load', 'nghttp2-client', [
      ...['-c', '4', '-m', String(CONCURRENCY / 4), '-D', String(seconds), '-d', bodyFile, `--log-file=${logFile}`],
      ...['-H', 'content-type: application/grpc', '-H', 'te: trailers', system.grpcUrl + rpc.path],
    ]);
    const [, succeeded, failed] = /(\d+) succeeded, (\d+) failed/.exec(output) ?? [];
    // h2load does not read gRPC's status, but an error has no message, which shows in the bytes.
    const received = Number(/\((\d+)\) data/.exec(output)?.[1]);
    if (failed !== '0' || !(received >= Number(succeeded) * answerBytes))
      throw new Error(`${system.name} gave error answers:\n${output}`);
    const lines = (await readFile(logFile, 'utf8')).trim().split('\n');
    return withLatencies(
      Number(succeeded) / seconds,
      lines.map((line) => Number(line.split('\t')[2]) / 1000),
    );
  },
};

/** One key, always with a new value. h2load can only repeat one body, which Praetor would not write again. */
export const grpcWrite: Workload = {
  unit: '/s',
  peers: ['etcd'],
  measure: (system, seconds) =>
    withSession(system, async (session) => {
      const { path, body: template } = writeOf(system);
      const valueAt = template.indexOf(VALUE);
      const latencies: number[] = [];
      const end = performance.now() + seconds * 1000;
      const writer = async (): Promise<void> => {
        for (let start = performance.now(); start < end; start = performance.now()) {
          const body = Buffer.from(template);
          body.writeDoubleLE(start, valueAt);
          await call(session, { path, body });
          latencies.push(performance.now() - start);
        }
      };
      await Promise.all(Array.from({ length: CONCURRENCY }, writer));
      return withLatencies(latencies.length / seconds, latencies);
    }),
};

function readOf({ name }: System): Rpc {
  if (name === 'etcd') return framed('/etcdserverpb.KV/Range', etcdMessage(Buffer.from(ID.name)));
  return framed(
    name === 'echo' ? '/bench.Echo/Echo' : `${SERVICE}/Read`,
    toBinary(ReadRequestSchema, create(ReadRequestSchema, { id: ID })),
  );
}

function writeOf({ name }: System): Rpc {
  if (name === 'etcd') return framed('/etcdserverpb.KV/Put', etcdMessage(Buffer.from(ID.name), VALUE));
  const resource = { id: ID, data: anyPack(EntrySchema, create(EntrySchema, { value: VALUE })) };
  return framed(`${SERVICE}/Write`, toBinary(WriteRequestSchema, create(WriteRequestSchema, { resource })));
}

// In etcd's Range and Put, field 1 is the key. In Put, field 2 is the value.
function etcdMessage(...fields: Uint8Array[]): Uint8Array {
  const writer = new BinaryWriter();
  for (const [position, bytes] of fields.entries()) writer.tag(position + 1, WireType.LengthDelimited).bytes(bytes);
  return writer.finish();
}

function framed(path: string, message: Uint8Array): Rpc {
  const body = Buffer.concat([Buffer.alloc(5), message]);
  body.writeUInt32BE(message.length, 1);
  return { path, body };
}

async function withSession<T>({ grpcUrl }: System, use: (session: ClientHttp2Session) => Promise<T>): Promise<T> {
  const session = connect(grpcUrl);
  return await use(session).finally(() => session.destroy());
}

/** Resolves to the size of the answer. */
function call(session: ClientHttp2Session, { path, body }: Rpc): Promise<number> {
  return new Promise((resolve, reject) => {
    let bytes = 0;
    let status: unknown;
    session
      .request({ ':method': 'POST', ':path': path, 'content-type': 'application/grpc', te: 'trailers' })
      .on('data', (chunk: Buffer) => {
        bytes += chunk.length;
      })
      .on('trailers', (trailers) => {
        status = trailers['grpc-status'];
      })
      .on('end', () => (status === '0' ? resolve(bytes) : reject(new Error(`${path} gave an error answer`))))
      .on('error', reject)
      .end(body);
  });
}
