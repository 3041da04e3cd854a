import { runControllers } from 'praetor';
import { rollouts } from './controller.js';

const { stop } = await runControllers({
  controllers: [rollouts],
  addresses: process.env.CONSUL_GRPC_ADDR?.split(','),
  token: process.env.CONSUL_HTTP_TOKEN,
  leaseMs: Number(process.env.LEASE_MS ?? 15_000),
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, stop);
