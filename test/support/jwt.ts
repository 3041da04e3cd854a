import { generateKeyPairSync, randomUUID, sign } from 'node:crypto';

/** A key, and the tokens that it signs. They share no code with the server's. */
export function newSigner() {
  const { publicKey, privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const kid = randomUUID();
  const part = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  return {
    pem: publicKey.export({ type: 'spki', format: 'pem' }),
    jwk: { ...publicKey.export({ format: 'jwk' }), kid },
    privateJwk: { ...privateKey.export({ format: 'jwk' }), kid },
    sign(claims) {
      const signed = `${part({ alg: 'RS256', kid })}.${part({ iat: Math.floor(Date.now() / 1000), ...claims })}`;
      return `${signed}.${sign('sha256', Buffer.from(signed), privateKey).toString('base64url')}`;
    },
  };
}
