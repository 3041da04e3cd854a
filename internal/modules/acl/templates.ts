// Consul's templated policies: built-in sets of rules that a token or a role names, some with one variable.
import { quote } from '../../lib/errors.js';

export const NAME_VARIABLE = '{{.Name}}';

interface Template {
  readonly description: string;
  /** With NAME_VARIABLE where the name goes. */
  readonly rules: string;
  /** It has rules that only the default namespace can have. */
  readonly isClusterWide?: boolean;
}

const rule = (kind: string, name: string, policy: string): string => `${kind} "${name}" {\n  policy = "${policy}"\n}\n`;
const all = (kind: string, policy: string): string => rule(`${kind}_prefix`, '', policy);
const DISCOVERY = all('service', 'read') + all('node', 'read');

export const TEMPLATES: ReadonlyMap<string, Template> = new Map(
  Object.entries({
    'builtin/api-gateway': {
      description: "Lets an API gateway register, find services and read the mesh's settings.",
      rules: `mesh = "read"\n${DISCOVERY}${rule('service', NAME_VARIABLE, 'write')}`,
      isClusterWide: true,
    },
    'builtin/dns': {
      description: 'Lets DNS answer for all nodes, services and prepared queries.',
      rules: DISCOVERY + all('query', 'read'),
      isClusterWide: true,
    },
    'builtin/node': {
      description: 'Lets an agent register its node and find services.',
      rules: rule('node', NAME_VARIABLE, 'write') + all('service', 'read'),
      isClusterWide: true,
    },
    'builtin/nomad-client': {
      description: 'Lets a Nomad client register services and read keys.',
      rules: all('agent', 'read') + all('node', 'read') + all('service', 'write') + all('key', 'read'),
      isClusterWide: true,
    },
    'builtin/nomad-server': {
      description: 'Lets a Nomad server register services, and manage tokens and the mesh.',
      rules: `acl = "write"\nmesh = "write"\n${all('agent', 'read')}${all('node', 'read')}${all('service', 'write')}`,
      isClusterWide: true,
    },
    'builtin/service': {
      description: 'Lets a service and its sidecar register, and find other services.',
      rules:
        rule('service', NAME_VARIABLE, 'write') +
        rule('service', `${NAME_VARIABLE}-sidecar-proxy`, 'write') +
        DISCOVERY,
    },
  }),
);

export function isIdentityName(name: string): boolean {
  return /^[a-z\d]([a-z\d_-]{0,254}[a-z\d])?$/.test(name);
}

export function checkTemplate(templateName: string, name: string, namespace: string): void {
  const template = TEMPLATES.get(templateName);
  if (!template)
    throw new Error(
      `there is no templated policy ${quote(templateName)}: they are ${[...TEMPLATES.keys()].join(', ')}`,
    );
  if (template.isClusterWide && namespace !== 'default')
    throw new Error(`only the default namespace has ${templateName}`);
  if (!template.rules.includes(NAME_VARIABLE)) {
    if (name) throw new Error(`${templateName} takes no variables`);
  } else if (!isIdentityName(name))
    throw new Error(
      `${templateName} needs the variable Name: 1 to 256 lower-case letters, digits, and inner hyphens and underscores`,
    );
}

/** The name has been validated, so it needs no escaping. A template of a later release grants nothing. */
export function templateRules(templateName: string, name: string): string {
  return TEMPLATES.get(templateName)?.rules.replaceAll(NAME_VARIABLE, name) ?? '';
}
