import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { currentPage, hrefOf, LEAVING, navigate } from '../address.js';
import { call, statusOf } from '../api.js';
import { type OwnToken, useOwnToken } from '../own-token.js';
import { Button, useAction } from '../parts/action.js';
import { time } from '../parts/badges.js';
import { confirmed } from '../parts/dialog.js';
import { Field } from '../parts/field.js';
import { counted, Facts, Page } from '../parts/page.js';
import { changeToken, token, unsavedCount } from '../session.js';

/** Where to go after a login: the last page that was not this one. */
let origin = hrefOf('overview');

addEventListener(LEAVING, () => {
  if (currentPage() !== 'login') origin = location.pathname + location.search;
});

export function Login(): VNode {
  const [secret, setSecret] = useState('');
  const [action, self] = [useAction(), useOwnToken()];
  const own = token.value && !self.error ? self.answer?.value : undefined;

  /** Unsaved text passes to another token only if the user, whose login has ended by itself, asks for that. */
  const use = async (next: string, namespace?: string): Promise<void> => {
    const [count, mayKeep] = [
      next === token.value ? 0 : unsavedCount(),
      next !== '' && (!token.value || statusOf(self.error) === 403),
    ];
    const lines = [`There are unsaved changes in ${counted(count, 'form')}, which were typed before this login.`];
    const keepsDrafts =
      count > 0 &&
      mayKeep &&
      (await confirmed({ title: 'Keep the unsaved changes?', lines, yes: 'Keep them', no: 'Discard them' }));
    if (keepsDrafts === undefined) return;
    const loss = [`There are unsaved changes in ${counted(count, 'form')}. They belong to the present token.`];
    if (
      count > 0 &&
      !mayKeep &&
      !(await confirmed({ title: 'Discard the unsaved changes?', lines: loss, yes: 'Discard them' }))
    )
      return;
    changeToken(next, { keepsDrafts, namespace });
    navigate(origin);
  };
  const logIn = async (): Promise<void> => {
    const given = secret.trim();
    if (!/^[ -~]+$/.test(given)) throw new Error('That is not the secret of a token.');
    const { value } = await call<OwnToken>('GET', '/v1/acl/token/self', {
      token: given,
      fields: { dc: undefined, ns: undefined, stale: '' },
    }).catch((error: unknown) => {
      if (statusOf(error) === 401) throw new Error('ACLs are off, so no token is needed.');
      throw statusOf(error) === 403
        ? new Error('No token has that secret. It may have expired, or be an accessor.')
        : error;
    });
    await use(given, value?.Namespace);
  };
  const submit = (event: Event): void => {
    event.preventDefault();
    action.run(logIn);
  };
  const hint = 'It is kept in this tab only, and sent to this agent only.';
  return (
    <Page
      title={own ? 'Your token' : 'Log in'}
      actions={token.value && <Button onClick={() => action.run(() => use(''))}>Log out</Button>}
    >
      {own && (
        <Facts
          of={[
            ['Description', own.Description],
            ['Accessor', own.AccessorID],
            ['Namespace', own.Namespace],
            ['Expires', time(own.ExpirationTime)],
          ]}
        />
      )}
      <form onSubmit={submit}>
        <Field
          spec={{ name: 'secret', label: 'Token secret', hint, isPassword: true, isRequired: true }}
          value={secret}
          onInput={setSecret}
        />
        <Button isBusy={action.isBusy}>Log in</Button>
        {action.outcome}
      </form>
    </Page>
  );
}
