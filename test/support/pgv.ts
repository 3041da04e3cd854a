// Holds a message to Envoy's definitions and their protoc-gen-validate rules. A rule that it does not know throws.
import { fromBinary, getOption, hasOption, toBinary } from '@bufbuild/protobuf';
import { isReflectMessage, reflect } from '@bufbuild/protobuf/reflect';
import { isWrapperDesc } from '@bufbuild/protobuf/wkt';
import { envoyType, registry } from './envoy-api.js';

const [RULES, REQUIRED] = ['validate.rules', 'validate.required'].map((name) => registry.getExtension(name));
/** gRPC libraries know no other. */
const TOLERATED = ['match_subject_alt_names'];
const HEADER = {
  1: /^:?[\w!#$%&'*+.^`|~-]+$/,
  2: /^[\t -~\u0080-\u{10ffff}]*$/u,
  loose: /^[^\0\n\r]*$/,
};

const amount = (value) => (typeof value === 'object' ? Number(value.seconds) + value.nanos / 1e9 : value);
const ORDER = {
  gt: (value, bound) => amount(value) > amount(bound),
  gte: (value, bound) => amount(value) >= amount(bound),
  lt: (value, bound) => amount(value) < amount(bound),
  lte: (value, bound) => amount(value) <= amount(bound),
};
const present = { required: () => true };
const TESTS = {
  uint32: ORDER,
  uint64: ORDER,
  double: ORDER,
  duration: { ...ORDER, ...present },
  any: present,
  message: present,
  bool: { const: (value, wanted) => value === wanted },
  enum: {
    defined_only: (value, _, { field }) => value in field.enum.value,
    not_in: (value, list) => !list.includes(value),
  },
  string: {
    min_len: (value, least) => [...value].length >= least,
    min_bytes: (value, least) => Buffer.byteLength(value) >= least,
    max_bytes: (value, most) => Buffer.byteLength(value) <= most,
    well_known_regex: (value, which, { rules }) => HEADER[isStrict(rules) ? which : 'loose'].test(value),
    strict: () => true,
    ignore_empty: () => true,
  },
  bytes: { min_len: (value, least) => value.length >= least, max_len: (value, most) => value.length <= most },
  repeated: {
    min_items: (list, least) => list.length >= least,
    max_items: (list, most) => list.length <= most,
    items: (list, rules, { field }) => list.every((item) => broken(field, rules, item).length === 0),
  },
  map: { keys: (map, rules, { field }) => map.every(([key]) => broken(field, rules, key).length === 0) },
};

/** What is wrong with an Any, at any depth. */
export function faultsIn({ typeUrl, value }, path = typeUrl.replace(/.*\./, '')) {
  const schema = envoyType(typeUrl);
  const message = fromBinary(schema, value, { readUnknownFields: false });
  // An unknown field is dropped, and so is the first of two members of a oneof.
  const isWhole = toBinary(schema, message).length === value.length;
  return [...(isWhole ? [] : [`${path}: Envoy would not read all of it`]), ...faultsOf(reflect(schema, message), path)];
}

function faultsOf(message, path) {
  if (message.desc.typeName === 'google.protobuf.Any') return faultsIn(message.message, path);
  const unchosen = message.oneofs.filter((oneof) => getOption(oneof, REQUIRED) && !message.oneofCase(oneof));
  return [
    ...unchosen.map(({ name }) => `${path}.${name}: required`),
    ...message.fields.flatMap((field) => faultsOfField(message, field, `${path}.${field.name}`)),
  ];
}

function faultsOfField(message, field, path) {
  const isSet = message.isSet(field);
  if (field.oneof && !isSet) return [];
  const given = field.fieldKind === 'message' && !isSet ? undefined : message.get(field);
  const value = ['list', 'map'].includes(field.fieldKind) ? [...given] : given;
  return [
    ...(isSet && field.deprecated && !TOLERATED.includes(field.name) ? [`${path}: deprecated`] : []),
    ...(hasOption(field, RULES) ? broken(field, getOption(field, RULES), value) : []).map((rule) => `${path}: ${rule}`),
    ...[value]
      .flat(2)
      .filter((each) => isReflectMessage(each))
      .flatMap((each) => faultsOf(each, path)),
  ];
}

/** The names of the rules that a value breaks. */
function broken(field, fieldRules, given) {
  const unwrapped = (message) => (isWrapperDesc(message.desc) ? message.message.value : message.message);
  const value = isReflectMessage(given) ? unwrapped(given) : given;
  return setIn(fieldRules).flatMap(([kind, rules]) =>
    setIn(rules).flatMap(([name, argument]) => {
      if (value === undefined) return name === 'required' && argument ? name : [];
      const test = TESTS[kind]?.[name];
      if (!test) throw new Error(`the rule ${kind}.${name} of ${field} is not known`);
      return (value === '' && rules.ignoreEmpty) || test(value, argument, { field, rules }) ? [] : name;
    }),
  );
}

function setIn(rules) {
  if (rules.$unknown?.length) throw new Error(`a rule in ${rules.$typeName} is not known`);
  const message = reflect(registry.getMessage(rules.$typeName), rules);
  return message.fields
    .filter((field) => message.isSet(field))
    .map((field) => [field.name, field.oneof ? rules[field.oneof.localName].value : rules[field.localName]]);
}

function isStrict(rules) {
  return !setIn(rules).some(([name, value]) => name === 'strict' && !value);
}
