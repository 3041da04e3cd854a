import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { hrefOf, navigate } from '../address.js';
import { ApiError, call, messageOf, savedToken, saveToken } from '../api.js';
import { Button, Field, useAction } from '../parts/form.js';
import { Page } from '../parts/page.js';

/** Where to go after a login: the last page that was not this one. */
let origin = hrefOf('services');

export function noteOrigin(): void {
  origin = location.pathname + location.search;
}

export function Login(): VNode {
  const [secret, setSecret] = useState('');
  const { submit, outcome } = useAction();
  const use = (token: string): undefined => {
    saveToken(token);
    navigate(origin);
  };
  const logIn = async (): Promise<undefined> => {
    const token = secret.trim();
    if (!/^[ -~]+$/.test(token)) throw new Error('That is not the secret of a token.');
    await call('GET', '/v1/acl/token/self', { token, fields: { ns: undefined } }).catch((error: unknown) => {
      throw error instanceof ApiError ? new Error(`The token was refused: ${messageOf(error)}`) : error;
    });
    use(token);
  };
  return (
    <Page title="Log in" actions={savedToken() && <Button onClick={() => use('')}>Log out</Button>}>
      <form onSubmit={submit(logIn)}>
        <Field label="Token secret" value={secret} onInput={setSecret} isSecret isRequired />
        <p class="hint">It is kept in this tab only, and sent to this agent only.</p>
        <button type="submit">Log in</button>
        {outcome}
      </form>
    </Page>
  );
}
