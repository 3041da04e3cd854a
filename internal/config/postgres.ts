import { readFileSync } from 'node:fs';
import type { PostgresConfig } from '../cluster/config.js';
import { invalid, messageOf } from '../lib/errors.js';
import { parseUrl } from '../postgres/url.js';
import type { Settings } from './settings.js';

const URL_VARIABLE = 'PRAETOR_POSTGRES_URL';

export function hasPostgresSettings({ storage }: Settings): boolean {
  return Object.values(storage.postgres).some((value) => value !== undefined);
}

/** The variable alone is enough for "praetor agent -server", but does not change what a program that embeds a server asks for. */
export function usesPostgres(given: Settings, isAgent: boolean): boolean {
  return hasPostgresSettings(given) || (isAgent && Boolean(process.env[URL_VARIABLE]));
}

/** A key in the configuration wins over the environment. */
export function postgresOf({ storage: { etcd, postgres } }: Settings): PostgresConfig {
  const { url: given, url_file: urlFile, schema = 'praetor', history = 60_000 } = postgres;
  if (
    Object.values(etcd)
      .flat()
      .some((value) => value !== undefined)
  )
    throw invalid('storage.etcd cannot be combined with PostgreSQL');
  if (given !== undefined && urlFile !== undefined)
    throw invalid('storage.postgres.url cannot be combined with storage.postgres.url_file');
  const url = urlFile === undefined ? (given ?? process.env[URL_VARIABLE]) : urlIn(urlFile);
  if (!url) throw invalid(`storage.postgres needs a URL, in url, url_file or ${URL_VARIABLE}`);
  parseUrl(url);
  return { kind: 'postgres', source: urlFile === undefined ? { url } : { urlFile }, schema, historyMs: history };
}

function urlIn(path: string): string {
  // An error would quote the path.
  if (path.includes('://'))
    throw invalid('storage.postgres.url_file is the path of a file: put a URL in storage.postgres.url');
  try {
    return readFileSync(path, 'utf8').trim();
  } catch (error) {
    throw invalid(`storage.postgres.url_file: ${messageOf(error)}`);
  }
}
