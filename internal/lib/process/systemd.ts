// The protocol of sd_notify(3), for a unit with Type=notify.
import { promisify } from 'node:util';

export type Notify = (state: 'READY=1' | 'STOPPING=1') => Promise<void>;

/**
 * Returns a function that tells systemd the state of this process, or that does nothing outside systemd. The variable
 * is taken out of the environment, or etcd and check scripts would report their own states.
 */
export function systemdNotifier(): Notify {
  const { NOTIFY_SOCKET: path } = process.env;
  delete process.env.NOTIFY_SOCKET;
  if (!path) return async () => {};
  return (state) =>
    send(path, state).catch((error: unknown) => sendByProgram(path, state).catch(() => Promise.reject(error)));
}

// Node.js has no Unix datagram sockets. The addon cannot reach one whose name starts with "@".
async function send(path: string, state: string): Promise<void> {
  const { DgramSocket } = await import('node-unix-socket');
  const socket = new DgramSocket();
  try {
    await promisify(socket.sendTo.bind(socket))(Buffer.from(state), 0, state.length, path);
  } finally {
    socket.close();
  }
}

// systemd takes this from a child process only if that is root, or if the unit has NotifyAccess=all.
async function sendByProgram(path: string, state: string): Promise<void> {
  const { execFile } = await import('node:child_process');
  await promisify(execFile)('systemd-notify', [state], { env: { ...process.env, NOTIFY_SOCKET: path }, timeout: 5000 });
}
