import { generateKeyPairSync } from 'node:crypto';

/** In PEM. */
export interface KeyPair {
  readonly publicKey: string;
  readonly key: string;
}

export function newKeyPair(): KeyPair {
  const { publicKey, privateKey } = generateKeyPairSync('ec', {
    namedCurve: 'P-256',
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'sec1', format: 'pem' },
  });
  return { publicKey, key: privateKey };
}
