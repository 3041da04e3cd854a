import { PassThrough } from 'node:stream';
import { logLevel } from '../../config/settings.js';
import { defineCoreRoute } from '../../gateway/core-route.js';
import { param } from '../../gateway/params.js';
import type { Route } from '../../gateway/route.js';
import { withoutControls } from '../../lib/text/controls.js';
import type { Host } from '../host.js';
import { LEVELS, type LogEntry } from '../log-tap.js';

/** If a reader falls this far behind, lines are dropped and counted. */
const BACKLOG_BYTES = 2 ** 20;

export function monitorRoute({ tap, config }: Host): Route {
  return defineCoreRoute({
    method: 'GET',
    path: '/v1/agent/monitor',
    summary: 'Its log, from now on',
    requires: { kind: 'agent', name: config.node.name, access: 'read' },
    params: { loglevel: (text: string | undefined) => logLevel(text || 'info'), logjson: param.boolean },
    handle({ signal }, { loglevel, logjson }) {
      const format = logjson ? asJson : asText;
      const stream = new PassThrough({ highWaterMark: BACKLOG_BYTES });
      let dropped = 0;
      const unsubscribe = tap.entries.subscribe((entry) => {
        if (LEVELS.indexOf(entry.level) < LEVELS.indexOf(loglevel)) return;
        if (stream.writableNeedDrain) return void dropped++;
        if (dropped > 0)
          stream.write(format({ ...entry, level: 'warn', message: 'this reader fell behind', fields: { dropped } }));
        dropped = 0;
        stream.write(format(entry));
      });
      const readers = Number(LEVELS.indexOf(loglevel) <= LEVELS.indexOf('debug'));
      tap.debugReaders += readers;
      const end = (): void => {
        tap.debugReaders -= readers;
        unsubscribe();
        stream.end();
      };
      if (signal.aborted) end();
      else signal.addEventListener('abort', end);
      return { stream, headers: { 'Content-Type': 'text/plain; charset=utf-8', 'X-Content-Type-Options': 'nosniff' } };
    },
  });
}

function asJson({ time, level, message, fields }: LogEntry): string {
  return `${stringify({ ...fields, '@timestamp': time, '@level': level, '@message': message })}\n`;
}

// Fields hold users' text, so they are quoted. They can then neither start a new line nor send terminal escapes.
function asText({ time, level, message, fields }: LogEntry): string {
  const pairs = Object.entries(fields).flatMap(([name, value]) =>
    value === undefined ? [] : ` ${name}=${stringify(value)}`,
  );
  return `${time.toISOString()} ${`[${level.toUpperCase()}]`.padEnd(7)} ${withoutControls(message)}${pairs.join('')}\n`;
}

function stringify(value: unknown): string {
  return withoutControls(JSON.stringify(value, (_, each) => (typeof each === 'bigint' ? String(each) : each)) ?? '');
}
