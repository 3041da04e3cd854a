// PostgreSQL's connection URL, as libpq reads it. No error here quotes the URL, since that may hold a password.
import { PraetorError } from '../../sdk/log.js';

const SSL_MODES = ['disable', 'prefer', 'require', 'verify-ca', 'verify-full'] as const;
const PARAMETERS =
  'host port user password dbname sslmode sslrootcert sslcert sslkey connect_timeout application_name target_session_attrs'.split(
    ' ',
  );
const DEFAULT_CONNECT_MS = 2000;

export interface Target {
  /** A host that starts with "/" is the directory of a Unix socket. */
  readonly hosts: readonly { readonly host: string; readonly port: number }[];
  readonly user: string | undefined;
  readonly password: string | undefined;
  readonly database: string | undefined;
  readonly applicationName: string;
  readonly connectMs: number;
  readonly sslMode: (typeof SSL_MODES)[number];
  readonly files: Readonly<Record<'ca' | 'cert' | 'key', string | undefined>>;
}

export function parseUrl(url: string): Target {
  const parts = /^postgres(?:ql)?:\/\/(?:([^:@/?]*)(?::([^@/?]*))?@)?([^@/?]*)(?:\/([^@?]*))?(?:\?(.*))?$/.exec(url);
  if (!parts)
    throw refusal(
      'it must be like postgres://USER:PASSWORD@HOST:PORT/DATABASE, with any "@", "/" or "?" in the password percent-encoded',
    );
  const [, user, password, authority = '', database, search = ''] = parts;
  const pairs = search
    .split('&')
    .filter(Boolean)
    .map((pair) => /^([^=]*)=?(.*)$/.exec(pair)?.slice(1).map(decoded) ?? []);
  const given = new Map(pairs.map(([name = '', value = '']) => [name, value]));
  if ([...given.keys()].some((name) => !PARAMETERS.includes(name)))
    throw refusal(`its parameters can only be ${PARAMETERS.join(', ')}`);
  // A CA that is given is meant to be checked against.
  const sslMode = SSL_MODES.find(
    (mode) => mode === (given.get('sslmode') ?? (given.has('sslrootcert') ? 'verify-full' : 'prefer')),
  );
  if (!sslMode) throw refusal(`sslmode must be one of ${SSL_MODES.join(', ')}`);
  const [ca, cert, key] = [given.get('sslrootcert'), given.get('sslcert'), given.get('sslkey')];
  if (ca && ['disable', 'prefer'].includes(sslMode))
    throw refusal('sslrootcert needs an sslmode that checks it, such as verify-full');
  if (sslMode === 'verify-ca' && (!ca || ca === 'system'))
    throw refusal('sslmode=verify-ca needs the file of an sslrootcert');
  if (Boolean(cert) !== Boolean(key)) throw refusal('sslcert and sslkey go together');
  if (!['read-write', 'primary'].includes(given.get('target_session_attrs') ?? 'primary'))
    throw refusal('target_session_attrs can only be read-write or primary');
  if (!/^[1-9]\d?$/.test(given.get('connect_timeout') ?? '1'))
    throw refusal('connect_timeout must be from 1 to 99 seconds');
  return {
    hosts: hostsOf(authority, given),
    user: given.get('user') ?? (decoded(user) || undefined),
    password: given.get('password') ?? (decoded(password) || undefined),
    database: given.get('dbname') ?? (decoded(database) || undefined),
    applicationName: given.get('application_name') ?? 'praetor',
    connectMs: 1000 * Number(given.get('connect_timeout') ?? 0) || DEFAULT_CONNECT_MS,
    sslMode: sslMode === 'require' && ca ? (ca === 'system' ? 'verify-full' : 'verify-ca') : sslMode,
    files: { ca: ca === 'system' ? undefined : ca, cert, key },
  };
}

function hostsOf(authority: string, given: ReadonlyMap<string, string>): Target['hosts'] {
  const listed = authority.split(',').map((each) => /^(?:\[(.*)\]|([^:]*))(?::(.*))?$/.exec(each) ?? []);
  const hosts = given.get('host')?.split(',') ?? listed.map(([, v6, name]) => decoded(v6 ?? name));
  const ports = given.get('port')?.split(',') ?? listed.map(([, , , port]) => port);
  return hosts.map((host, position) => {
    const port = ports[ports.length > 1 ? position : 0] || '5432';
    // Hosts are logged, so a misplaced part of a password must not pass for one.
    if (!/^(\/.*|[\w.:%-]+)$/.test(host)) throw refusal('it must name a host, an IP address or the folder of a socket');
    if (!/^[1-9]\d{0,4}$/.test(port) || Number(port) > 65_535) throw refusal('a port must be from 1 to 65535');
    return { host, port: Number(port) };
  });
}

function decoded(text = ''): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw refusal('it has a broken percent-escape');
  }
}

function refusal(reason: string): PraetorError {
  return new PraetorError('invalid_argument', `the URL of PostgreSQL is not valid: ${reason}`);
}
