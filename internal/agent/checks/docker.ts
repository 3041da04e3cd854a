import { HttpApi } from '../../lib/http/http-api.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { sleep, systemClock } from '../../lib/time/clock.js';

const DEFAULT_HOST = 'unix:///var/run/docker.sock';
const HEADER_BYTES = 8;

const created = lenient({ Id: shape.string });
const inspected = lenient({ Running: shape.boolean, ExitCode: shape.optional(shape.integer) });

/**
 * Runs a command in a container, through the Docker Engine API at DOCKER_HOST, and resolves to its exit code. That API
 * cannot end a command, so one that is aborted goes on running.
 */
export async function execInContainer(
  container: string,
  command: readonly string[],
  onOutput: (chunk: Uint8Array) => void,
  signal: AbortSignal,
): Promise<number> {
  const docker = engineAt(process.env.DOCKER_HOST || DEFAULT_HOST);
  const exec = JSON.stringify({ AttachStdout: true, AttachStderr: true, Tty: false, Cmd: command });
  const { Id } = created(await docker.call('POST', `/containers/${container}/exec`, {}, exec, signal), 'the answer');
  const start = JSON.stringify({ Detach: false, Tty: false });
  await readFrames(await docker.stream('POST', `/exec/${Id}/start`, {}, start, signal), onOutput);
  for (;;) {
    const { Running, ExitCode } = inspected(
      await docker.call('GET', `/exec/${Id}/json`, {}, undefined, signal),
      'the answer',
    );
    if (!Running) return ExitCode ?? -1;
    await sleep(systemClock, 50, signal);
  }
}

/** Each frame is a header, whose last four bytes are a length, and that much of standard output or standard error. */
async function readFrames(stream: AsyncIterable<Buffer>, onOutput: (chunk: Uint8Array) => void): Promise<void> {
  let [rest, owed] = [Buffer.alloc(0), 0];
  for await (const chunk of stream) {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= (owed > 0 ? 1 : HEADER_BYTES)) {
      const taken = owed > 0 ? Math.min(owed, rest.length) : HEADER_BYTES;
      if (owed > 0) onOutput(rest.subarray(0, taken));
      owed = owed > 0 ? owed - taken : rest.readUInt32BE(4);
      rest = rest.subarray(taken);
    }
  }
}

function engineAt(host: string): HttpApi {
  const [, scheme, rest] = /^(unix|tcp|http):\/\/(.+)$/.exec(host) ?? [];
  if (!scheme) throw new Error('DOCKER_HOST must be unix://PATH or tcp://HOST:PORT');
  return new HttpApi({
    url: scheme === 'unix' ? 'http://docker' : `http://${rest}`,
    headers: { 'Content-Type': 'application/json' },
    options: scheme === 'unix' ? { socketPath: rest } : {},
  });
}
