// Vault's auth methods, with the parameters that Vault Agent has for them.
import { readFile, stat } from 'node:fs/promises';
import type { Vault_AuthMethod as AuthMethod } from '../../../../gen/praetor/ca/v1/ca_pb.js';
import { invalid, quote } from '../../../lib/errors.js';
import { reading } from '../../../lib/files/reading.js';

const SERVICE_ACCOUNT_TOKEN = '/var/run/secrets/kubernetes.io/serviceaccount/token';
const MAX_FILE_BYTES = 65_536;

/** For each type, the parameters that name a file, with the field of the login that gets its content. */
const FILE_PARAMS: Readonly<Record<string, Readonly<Record<string, string>>>> = {
  approle: { role_id_file_path: 'role_id', secret_id_file_path: 'secret_id' },
  jwt: { path: 'jwt' },
  kubernetes: { token_path: 'jwt' },
  cert: {},
  userpass: {},
};

export function checkAuthMethod(type: string, params: Readonly<Record<string, string>>, path: string): void {
  if (!Object.hasOwn(FILE_PARAMS, type))
    throw invalid(
      `${path}: Praetor logs in to Vault by ${Object.keys(FILE_PARAMS).join(', ')}, and not by ${quote(type)}`,
    );
  if (type === 'userpass' && !params.username) throw invalid(`${path}.Params needs a username`);
}

/** The request that logs in. Files are read each time, since their owners replace them. */
export async function loginOf({
  type,
  mountPath,
  params,
}: AuthMethod): Promise<{ path: string; body: Record<string, string> }> {
  const defaults = type === 'kubernetes' && !params.jwt ? { token_path: SERVICE_ACCOUNT_TOKEN } : {};
  const files = new Map(Object.entries(FILE_PARAMS[type] ?? {}));
  const body = new Map<string, string>();
  for (const [name, value] of Object.entries({ ...defaults, ...params }))
    body.set(files.get(name) ?? name, files.has(name) ? await credentialIn(value) : value);
  const user = type === 'userpass' ? `/${encodeURIComponent(params.username ?? '')}` : '';
  return { path: `auth/${mountPath || type}/login${user}`, body: Object.fromEntries(body) };
}

/** A file that is more than one word is no credential, and is not sent. */
async function credentialIn(path: string): Promise<string> {
  const found = await reading(path, stat(path));
  const text =
    found.isFile() && found.size <= MAX_FILE_BYTES ? (await reading(path, readFile(path, 'utf8'))).trim() : '';
  if (!/^[\w.+/=-]+$/.test(text)) throw invalid(`${path} must hold one ID or token, and nothing else`);
  return text;
}

/** Whether a login sends the content of one of the server's files. */
export function sendsFiles(method: AuthMethod | undefined): boolean {
  return (
    method?.type === 'kubernetes' ||
    Object.keys(FILE_PARAMS[method?.type ?? ''] ?? {}).some((name) => method?.params[name])
  );
}
