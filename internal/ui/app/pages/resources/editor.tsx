// A form for any type, with a field for each of its message's. Those that are no scalars are written in JSON.
import type { VNode } from 'preact';
import { type Json, type JsonObject, stringifyJson } from '../../../../lib/json/exact.js';
import { hrefOf, pinnedScope } from '../../address.js';
import { call } from '../../api.js';
import { useLive, useOnce } from '../../live.js';
import { type FieldSpec, jsonIn, jsonText } from '../../parts/field.js';
import { Form } from '../../parts/form.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty, Page } from '../../parts/page.js';
import type { Values } from '../../session.js';
import { hasSecrets, nameOfType, pathOfResource, type Resource, type TypeInfo, trailOf } from './common.js';

interface Schema {
  readonly type?: string;
  readonly description?: string;
  readonly enum?: readonly string[];
  readonly contentEncoding?: string;
  readonly 'x-default'?: string;
  readonly properties?: Readonly<Record<string, Schema>>;
}

export function ResourceEditor({ type, name }: { type: string; name: string | undefined }): VNode {
  const types = useOnce<{ types: TypeInfo[] }>('/api');
  const described = useOnce<{ components: { schemas: Record<string, Schema> } }>('/openapi.json');
  const live = useLive<Resource>(name && pathOfResource(type, name), {}, { polls: true });
  const info = types.answer?.value?.types.find((each) => nameOfType(each.type).toLowerCase() === type.toLowerCase());
  const form = (schemas: Record<string, Schema> = {}): VNode => {
    if (!info) return <Empty>There is no such type.</Empty>;
    const common = {
      type,
      noun: info.type.kind,
      name,
      properties: Object.entries(schemas[info.message]?.properties ?? {}),
    };
    return name ? (
      <Loaded live={live}>{(found) => <ResourceForm {...common} resource={found} />}</Loaded>
    ) : (
      <ResourceForm {...common} resource={undefined} />
    );
  };
  return (
    <Page title={name ? `Edit ${name}` : `New ${info?.type.kind ?? 'resource'}`} trail={trailOf(type)}>
      <Loaded live={types}>
        {() => <Loaded live={described}>{(found) => form(found?.components.schemas)}</Loaded>}
      </Loaded>
    </Page>
  );
}

interface FormProps {
  readonly type: string;
  readonly noun: string;
  readonly name: string | undefined;
  readonly properties: readonly (readonly [string, Schema])[];
  readonly resource: Resource | undefined;
}

function ResourceForm({ type, noun, name, properties, resource }: FormProps): VNode {
  const textOf = (schema: Schema, value: Json | undefined): string => {
    if (value === undefined) return '';
    // A text box would change other line ends, and could not tell empty text from none.
    return schema.type === 'string' && isPlainText(value) ? String(value) : stringifyJson(value, '  ');
  };
  const stored: Values = {
    name: name ?? '',
    ...Object.fromEntries(properties.map(([key, schema]) => [`data.${key}`, textOf(schema, resource?.data?.[key])])),
    labels: jsonText(resource?.labels),
    metadata: jsonText(resource?.metadata),
  };
  const specOf = ([key, schema]: readonly [string, Schema]): FieldSpec => {
    const isText = schema.type === 'string' && isPlainText(resource?.data?.[key]);
    const isLine = isText
      ? !stored[`data.${key}`]?.includes('\n')
      : /^(integer|number|boolean)$/.test(schema.type ?? '');
    const form = schema.contentEncoding ? 'In base64.' : isText || isLine ? '' : 'In JSON.';
    return {
      name: `data.${key}`,
      label: key,
      hint: `${schema.description ?? ''} ${form}`.trim(),
      placeholder: schema['x-default'],
      rows: isLine ? undefined : Math.min(12, Math.max(2, stored[`data.${key}`]?.split('\n').length ?? 0)),
      options: schema.type === 'boolean' ? ['', 'true', 'false'] : schema.enum && ['', ...schema.enum],
      isSecret: hasSecrets(type) && Boolean(stored[`data.${key}`]),
    };
  };
  const save = async (values: Values, version: number): Promise<{ href: string }> => {
    const valueAt = ([key, schema]: readonly [string, Schema]): Json | undefined =>
      schema.type === 'string' && isPlainText(resource?.data?.[key])
        ? values[`data.${key}`] || undefined
        : jsonIn(values, `data.${key}`);
    const data: JsonObject = Object.fromEntries(properties.map((property) => [property[0], valueAt(property)]));
    const [target, labels] = [pathOfResource(type, values.name ?? ''), jsonIn(values, 'labels')];
    const body = stringifyJson({
      data,
      labels,
      metadata: jsonIn(values, 'metadata'),
      owner: resource?.owner as JsonObject | undefined,
    });
    const where = pinnedScope();
    const { value: saved } = await call<Resource>('PUT', target, { fields: { version }, body });
    // A write that has no labels keeps the stored ones.
    if (saved?.labels && !jsonText(labels))
      await call('PATCH', target, {
        fields: { ...where, uid: saved.id.uid },
        body: JSON.stringify({ labels: Object.fromEntries(Object.keys(saved.labels).map((key) => [key, null])) }),
      });
    return { href: hrefOf('resources', { type, name: values.name }) };
  };
  const fields = [
    ...(name ? [] : [{ name: 'name', label: "The resource's name", isRequired: true }]),
    ...properties.map(specOf),
    { name: 'labels', label: 'Labels', rows: 2, placeholder: '{ "team": "shop" }' },
    { name: 'metadata', label: 'Metadata', rows: 2 },
  ];
  return (
    <Form
      place={['resource', type.toLowerCase(), name ?? '']}
      noun={noun}
      verb={resource ? 'Save' : 'Create'}
      stored={stored}
      version={Number(resource?.version ?? 0)}
      fields={fields}
      save={save}
    />
  );
}

function isPlainText(value: Json | undefined): boolean {
  return value === undefined || (typeof value === 'string' && value !== '' && !value.includes('\r'));
}
