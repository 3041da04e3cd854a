import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { createSecureContext } from 'node:tls';
import { invalid, orInvalid } from '../errors.js';
import { reading } from '../files/reading.js';
import { certificatesInPem } from './chain.js';
import { contextOptions, type TlsMaterial } from './context.js';

/** What to load. A path that is not set is empty. */
export interface TlsFiles extends Omit<TlsMaterial, 'authorities' | 'cert' | 'key'> {
  /** What messages call it. */
  readonly name: string;
  readonly caFile: string;
  readonly caPath: string;
  readonly certFile: string;
  readonly keyFile: string;
}

/** Reads and checks one interface's files. */
export async function loadMaterial(files: TlsFiles): Promise<TlsMaterial> {
  const { name, certFile, keyFile, minVersion, ciphers, verifiesIncoming } = files;
  const [cert, key] = certFile ? [await read(certFile), await read(keyFile)] : ['', ''];
  const material = { authorities: await readAuthorities(files), cert, key, minVersion, ciphers, verifiesIncoming };
  if (!certFile) return material;
  const certificate = orInvalid(`${certFile} holds no certificate in PEM`, () => new X509Certificate(cert));
  const privateKey = orInvalid(`${keyFile} holds no unencrypted private key in PEM`, () => createPrivateKey(key));
  if (!certificate.checkPrivateKey(privateKey)) throw invalid(`${keyFile} is not the key of ${certFile}`);
  const signer = privateKey.asymmetricKeyType === 'rsa' ? '-RSA-' : '-ECDSA-';
  if (ciphers.length > 0 && !ciphers.some((suite) => suite.includes(signer)))
    throw invalid(`no cipher suite of ${name} suits the key in ${keyFile}`);
  orInvalid(`${name} cannot be used`, () => createSecureContext(contextOptions(material)));
  return material;
}

async function readAuthorities({ caFile, caPath }: TlsFiles): Promise<string[]> {
  const found = caFile ? await certificatesIn(caFile) : [];
  if (caFile && found.length === 0) throw invalid(`${caFile} holds no certificate in PEM`);
  if (!caPath) return found;
  const inside: string[] = [];
  for (const name of await reading(caPath, readdir(caPath))) {
    const path = join(caPath, name);
    if ((await reading(path, stat(path))).isFile()) inside.push(...(await certificatesIn(path)));
  }
  if (inside.length === 0) throw invalid(`no file in ${caPath} holds a certificate in PEM`);
  return [...found, ...inside];
}

async function certificatesIn(path: string): Promise<string[]> {
  const text = await read(path);
  return orInvalid(`${path} is damaged`, () => certificatesInPem(text));
}

function read(path: string): Promise<string> {
  return reading(path, readFile(path, 'utf8'));
}
