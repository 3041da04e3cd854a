import { invalid } from '../../lib/errors.js';
import { isJsonObject, type JsonObject, parseJson } from '../../lib/json/exact.js';
import { formatDuration } from '../../lib/time/duration.js';
import { connect } from '../api.js';
import { defineCliCommand } from '../command.js';
import { type FlagValues, flag } from '../flags.js';
import { deleteCommand, fetchChosen, type Kind, listCommand, overlaid, readCommand, save, textOf } from './objects.js';
import { show, showFlags } from './output.js';

const METHOD: Kind = { noun: 'auth-method', plural: 'auth-methods', key: 'Name' };

const fieldFlags = {
  name: flag.string('NAME', 'Its name'),
  'display-name': flag.string('TEXT', 'What a login page calls it'),
  description: flag.string('TEXT', 'What it is for'),
  'max-token-ttl': flag.duration('How long its tokens last'),
  'token-locality': flag.string('KIND', '"local" (the default) or "global"'),
  config: flag.string('JSON', 'Its Config, or @FILE, or - for standard input'),
  'kubernetes-host': flag.string('URL', "Kubernetes' API server"),
  'kubernetes-ca-cert': flag.string('PEM', 'The authority of its certificate, or @FILE'),
  'kubernetes-service-account-jwt': flag.string('JWT', 'The token to review others with, or @FILE'),
  'namespace-rule-selector': flag.string('EXPRESSION', 'Which identities its one namespace rule is for'),
  'namespace-rule-bind-namespace': flag.string('NAME', 'Where that rule puts their tokens'),
};

async function fieldsOf(flags: FlagValues<typeof fieldFlags>, kept: JsonObject): Promise<JsonObject> {
  const {
    'max-token-ttl': ttlMs,
    'namespace-rule-selector': Selector,
    'namespace-rule-bind-namespace': BindNamespace,
  } = flags;
  const text = await textOf(flags.config);
  const config = text === undefined ? (kept.Config ?? {}) : parseJson(text, '-config');
  if (!isJsonObject(config)) throw invalid('-config must be a JSON object');
  if (Selector && !BindNamespace) throw invalid('-namespace-rule-selector needs -namespace-rule-bind-namespace');
  return overlaid(kept, {
    Name: flags.name,
    DisplayName: flags['display-name'],
    Description: flags.description,
    MaxTokenTTL: ttlMs === undefined ? undefined : formatDuration(ttlMs),
    TokenLocality: flags['token-locality'],
    Config: overlaid(config, {
      Host: flags['kubernetes-host'],
      CACert: await textOf(flags['kubernetes-ca-cert']),
      ServiceAccountJWT: await textOf(flags['kubernetes-service-account-jwt']),
    }),
    NamespaceRules: BindNamespace ? [{ Selector, BindNamespace }] : undefined,
  });
}

export const create = defineCliCommand({
  usage: '',
  description: 'Creates an auth method.',
  flags: { type: flag.string('TYPE', 'jwt, oidc or kubernetes'), ...fieldFlags, ...showFlags },
  arity: [0, 0],
  async run({ flags }) {
    if (!flags.name || !flags.type) throw invalid('an auth method needs a -name and a -type');
    show(await save(await connect(flags), METHOD, await fieldsOf(flags, { Type: flags.type })), flags);
  },
});

export const update = defineCliCommand({
  usage: '',
  description: 'Changes an auth method, and keeps what it is not given.',
  flags: { ...fieldFlags, 'no-merge': flag.switch('Keep nothing but its name and type'), ...showFlags },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    const stored = await fetchChosen(api, METHOD, flags);
    show(
      await save(api, METHOD, await fieldsOf(flags, flags['no-merge'] ? { Type: stored.Type } : stored), stored),
      flags,
    );
  },
});

export const read = readCommand(METHOD);
export const list = listCommand(METHOD);
export const remove = deleteCommand(METHOD);
