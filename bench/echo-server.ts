// The ceiling for gRPC on one thread: grpc-js handing back the bytes that it got.
import { createServer } from 'node:http';
import { Server, ServerCredentials, type ServerUnaryCall, type sendUnaryData } from '@grpc/grpc-js';

const [grpcPort, httpPort] = process.argv.slice(2);
const unchanged = (bytes: Buffer): Buffer => bytes;
const echo = ({ request }: ServerUnaryCall<Buffer, Buffer>, respond: sendUnaryData<Buffer>): void =>
  respond(null, request);

const server = new Server({ 'grpc.enable_channelz': 0 });
server.register('/bench.Echo/Echo', echo, unchanged, unchanged, 'unary');
server.bindAsync(`127.0.0.1:${grpcPort}`, ServerCredentials.createInsecure(), (error) => {
  if (error) throw error;
  createServer((_, response) => response.end()).listen(Number(httpPort), '127.0.0.1');
});
