import { stripVTControlCharacters } from 'node:util';
import { parseJson } from '../../../lib/json/exact.js';
import { lenient, shape } from '../../../lib/json/shape.js';
import type { CloudApi } from './api.js';
import type { Run } from './run.js';

const [START_OF_TEXT, END_OF_TEXT] = ['\x02', '\x03'];
const READS = 5;

const phaseShape = lenient({ attributes: lenient({ status: shape.string, 'log-read-url': shape.string }) });
const eventShape = lenient({ '@message': shape.string, diagnostic: lenient({ detail: shape.string }) });

/** As plain text: the log of the run's apply if that has failed, and otherwise of its plan. */
export async function logOf(api: CloudApi, { attributes, relationships }: Run): Promise<string> {
  const [planId, applyId] = [relationships.plan.data.id, relationships.apply.data.id];
  const apply =
    attributes.status === 'errored' && applyId ? await api.read(`applies/${applyId}`, phaseShape) : undefined;
  const phase = apply?.attributes.status === 'errored' ? apply : await api.read(`plans/${planId}`, phaseShape);
  const url = phase.attributes['log-read-url'];
  if (!url) return '';
  let log = await api.download(url);
  // The end of a log can arrive after the end of its run.
  for (let read = 1; read < READS && log.startsWith(START_OF_TEXT) && !log.includes(END_OF_TEXT); read++) {
    await api.pause(read);
    log = await api.download(url);
  }
  const lines = log.replace(START_OF_TEXT, '').replace(END_OF_TEXT, '').split(/\r?\n/);
  return stripVTControlCharacters(lines.map(readable).join('\n'));
}

/** A workspace with structured run output logs one event a line, in JSON. */
function readable(line: string): string {
  if (!line.startsWith('{')) return line;
  try {
    const { '@message': message, diagnostic } = eventShape(parseJson(line, ''), '');
    return [message || line, diagnostic.detail].filter(Boolean).join('\n');
  } catch {
    return line;
  }
}
