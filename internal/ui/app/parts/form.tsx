// Every form that edits something. What is typed is a draft on top of what is stored, and a save names the version that
// the draft began at, so that the server refuses it if someone else has saved meanwhile.
import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { navigate } from '../address.js';
import { ApiError, statusOf } from '../api.js';
import { type Draft, draftKey, drafts, setDraft, type Values } from '../session.js';
import { useStore } from '../store.js';
import { Button, useAction, type Work } from './action.js';
import { Diff } from './diff.js';
import { Field, type FieldSpec } from './field.js';
import { confirming, type Removal } from './removal.js';

interface Props {
  /** Names the thing among all that have a form. */
  readonly place: readonly string[];
  /** Such as "policy". */
  readonly noun: string;
  readonly stored: Values;
  /** 0 if the thing does not exist. */
  readonly version: number;
  readonly fields: readonly FieldSpec[] | ((values: Values) => readonly FieldSpec[]);
  /** By default, "Save". */
  readonly verb?: string;
  /**
   * Rejects with 409 unless the stored version is `cas`. It resolves to the new version, to the page of what it has
   * created, or to a message if the form is to start afresh.
   */
  save(values: Values, cas: number): Promise<{ version: number } | { href: string } | { message: string }>;
  readonly removal?: Removal | undefined;
  readonly children?: ComponentChildren;
}

export function Form({ place, noun, stored, version, fields, verb = 'Save', save, removal, children }: Props): VNode {
  const [key] = useState(draftKey(...place));
  const found = useStore(drafts).get(key);
  const action = useAction();
  const isMounted = useMounted();
  // After a save, the draft is shown until the saved version has arrived.
  const isPending = found?.replaced === version && found.base !== version;
  const isSpent =
    found !== undefined &&
    !isPending &&
    (found.isSaved || isSame({ ...stored, ...found.edits }, stored)) &&
    !action.isBusy;
  useLayoutEffect(() => void (isSpent && setDraft(key, undefined)), [isSpent]);
  const draft = isSpent ? undefined : found;
  // A new version with the same values, as after a change of status, is no conflict.
  const isConflict =
    draft !== undefined &&
    !isPending &&
    version !== draft.base &&
    !(isSame(draft.original, stored) && version > 0 && draft.base > 0);
  const base = isPending || isConflict ? (draft?.base ?? 0) : version;
  // What has been deleted meanwhile can be made again whole.
  const values = { ...stored, ...(version === 0 && draft?.original), ...draft?.edits };
  const specs = typeof fields === 'function' ? fields(values) : fields;

  const edit = ({ name, pins }: FieldSpec, value: string): void => {
    action.clear();
    const typed = { ...draft?.edits, [name]: value, ...(pins && { [pins]: values[pins] ?? '' }) };
    const original = draft && (isPending || isConflict) ? draft.original : stored;
    // A field that is back at its stored value counts as not edited, so that overwriting leaves it alone.
    const isUndone = original === stored && value === (stored[name] ?? '');
    const edits = Object.fromEntries(
      Object.entries(typed).filter(([each]) => !isUndone || (each !== name && each !== pins)),
    );
    setDraft(key, { edits, original, base, replaced: draft?.replaced });
  };
  const submit = (cas: number) => async (): Promise<string | undefined> => {
    if (version > 0 && (!draft || draft.isSaved)) return 'Nothing has changed.';
    const outcome = await save(values, cas).catch((error: unknown) => {
      if (statusOf(error) !== 409) throw error;
      throw new Error(
        cas === 0 ? `Not saved: this ${noun} exists already.` : `Not saved: someone else has changed this ${noun}.`,
      );
    });
    const latest = drafts.value.get(key);
    if ('version' in outcome) {
      // More may have been typed meanwhile.
      const isSaved = latest?.edits === draft?.edits;
      if (latest)
        setDraft(key, { edits: latest.edits, original: values, base: outcome.version, replaced: version, isSaved });
      return isSaved ? 'Saved.' : undefined;
    }
    setDraft(key, undefined);
    if ('message' in outcome) return outcome.message;
    return void (isMounted.current && navigate(outcome.href, { replaces: true }));
  };
  const remove = (given: Removal): void => {
    const act: Work = async () => {
      const done = await given.act().catch((error: unknown) => {
        throw statusOf(error) === 409 ? new Error(`Not deleted: someone else has changed this ${noun}.`) : error;
      });
      setDraft(key, undefined);
      return done;
    };
    action.run(confirming({ ...given, act }));
  };
  const onSubmit = (event: Event): void => {
    event.preventDefault();
    action.run(submit(base));
  };
  return (
    <form onSubmit={onSubmit}>
      {children}
      {specs.map((spec) => (
        <Field
          key={spec.name}
          spec={spec}
          value={values[spec.name] ?? ''}
          error={faultOf(action.error, spec)}
          onInput={(value) => edit(spec, value)}
        />
      ))}
      <div class="row">
        <Button isBusy={action.isBusy}>{verb}</Button>
        {draft && !draft.isSaved && (
          <Button onClick={() => [setDraft(key, undefined), action.clear()]}>Discard my changes</Button>
        )}
        {removal && (
          <Button isDanger isBusy={action.isBusy} onClick={() => remove(removal)}>
            Delete
          </Button>
        )}
      </div>
      {action.outcome}
      {draft && isConflict && !action.isBusy && (
        <Conflict
          noun={noun}
          draft={draft}
          stored={version > 0 ? stored : undefined}
          values={values}
          onOverwrite={() => action.run(submit(version))}
        />
      )}
    </form>
  );
}

function Conflict(props: {
  noun: string;
  draft: Draft;
  stored: Values | undefined;
  values: Values;
  onOverwrite(): void;
}): VNode {
  const { noun, draft, stored, values, onOverwrite } = props;
  const element = useRef<HTMLElement>(null);
  useLayoutEffect(() => void element.current?.scrollIntoView({ block: 'nearest' }), []);
  const changes = (from: Values, to: Values): VNode[] =>
    Object.keys({ ...from, ...to })
      .filter((name) => (from[name] ?? '') !== (to[name] ?? ''))
      .map((name) => (
        <Diff key={name} label={name.replace(/^data\./, '')} from={from[name] ?? ''} to={to[name] ?? ''} />
      ));
  return (
    <section ref={element} class="notice warning" aria-label="Conflict">
      <p>
        <strong>
          Someone else has {stored ? 'changed' : 'deleted'} this {noun} since you began.
        </strong>
      </p>
      {stored && (
        <>
          <p>They changed:</p>
          {changes(draft.original, stored)}
          <p>Overwriting keeps the fields that you have not edited, and changes:</p>
          {changes(stored, values)}
        </>
      )}
      <Button onClick={onOverwrite}>{stored ? 'Overwrite with mine' : 'Create it again'}</Button>
    </section>
  );
}

function isSame(a: Values, b: Values): boolean {
  return Object.keys({ ...a, ...b }).every((name) => (a[name] ?? '') === (b[name] ?? ''));
}

/** A violation's path, such as "data.pause_seconds[0]", starts with a field's name in one spelling or another. */
function faultOf(error: unknown, { name }: FieldSpec): string | undefined {
  const fold = (text: string): string => `${text.replaceAll('_', '').replaceAll('[', '.').toLowerCase()}.`;
  const violations =
    error instanceof ApiError ? error.violations.filter(({ field }) => fold(field).startsWith(fold(name))) : [];
  return (
    violations
      .map(({ field, description }) =>
        fold(field) === fold(name) ? description : `${field.replace(/^data\./, '')}: ${description}`,
      )
      .join('; ') || undefined
  );
}

function useMounted(): { readonly current: boolean } {
  const isMounted = useRef(true);
  useLayoutEffect(
    () => () => {
      isMounted.current = false;
    },
    [],
  );
  return isMounted;
}
