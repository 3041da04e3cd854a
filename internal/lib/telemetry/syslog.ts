// Sends lines to the machine's syslog daemon, as syslog(3) does.
import { statSync } from 'node:fs';
import { invalid, messageOf } from '../errors.js';

/** A facility's number is its position. The empty ones have no portable name. */
const FACILITIES = [
  ...[
    'KERN',
    'USER',
    'MAIL',
    'DAEMON',
    'AUTH',
    'SYSLOG',
    'LPR',
    'NEWS',
    'UUCP',
    'CRON',
    'AUTHPRIV',
    'FTP',
    '',
    '',
    '',
    '',
  ],
  ...Array.from({ length: 8 }, (_, n) => `LOCAL${n}`),
];
const SOCKETS = ['/dev/log', '/var/run/syslog', '/var/run/log'];
/** What rsyslog takes by default, less room for the header. */
const MAX_LINE_BYTES = 8000;
const MAX_PENDING_LINES = 10_000;
const CLOSE_MS = 500;

export interface SyslogFacility {
  readonly code: number;
}

export function parseFacility(name: string): SyslogFacility {
  const code = name ? FACILITIES.indexOf(name.toUpperCase()) : -1;
  if (code < 0) throw new Error(`must be one of ${FACILITIES.filter(Boolean).join(', ')}`);
  return { code };
}

/** `write` takes one of pino's levels. It throws if this line or the one before it was lost. */
export async function openSyslog(
  facility: SyslogFacility,
  tag: string,
): Promise<{ write(line: string, level: number): void; close(): Promise<void> }> {
  const path = SOCKETS.find((each) => statSync(each, { throwIfNoEntry: false })?.isSocket());
  if (!path) throw invalid(`enable_syslog needs a syslog daemon, and there is no socket at ${SOCKETS.join(' or ')}`);
  // Node.js has no Unix datagram sockets.
  const { DgramSocket } = await import('node-unix-socket').catch((error: unknown) => {
    throw invalid(`enable_syslog needs the optional package node-unix-socket: ${messageOf(error)}`);
  });
  const socket = new DgramSocket();
  let pending = 0;
  let failure: unknown;
  let onIdle: (() => void) | undefined;
  const sent = (error: unknown): void => {
    failure = error;
    if (--pending === 0) onIdle?.();
  };
  socket.on('error', () => {});
  return {
    write(line, level) {
      if (pending >= MAX_PENDING_LINES) throw new Error('the daemon does not keep up');
      const header = `<${8 * facility.code + severityOf(level)}>${timestamp(new Date())} ${tag}[${process.pid}]: `;
      const packet = Buffer.concat([Buffer.from(header), Buffer.from(line).subarray(0, MAX_LINE_BYTES)]);
      pending++;
      socket.sendTo(packet, 0, packet.length, path, sent);
      if (failure) throw failure;
    },
    async close() {
      if (pending > 0)
        await new Promise<void>((resolve) => {
          onIdle = resolve;
          setTimeout(resolve, CLOSE_MS).unref();
        });
      socket.close();
    },
  };
}

/** As in Consul: an error is "err", a warning "warning", info "notice", and debug "info". */
function severityOf(level: number): number {
  return level >= 50 ? 3 : level >= 40 ? 4 : level >= 30 ? 5 : 6;
}

/** RFC 3164's form, in local time: "Jan  2 15:04:05". */
function timestamp(time: Date): string {
  return `${time.toDateString().slice(4, 7)} ${String(time.getDate()).padStart(2)} ${time.toTimeString().slice(0, 8)}`;
}
