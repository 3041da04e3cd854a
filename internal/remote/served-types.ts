import type { TypeInfo } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid } from '../lib/errors.js';
import type { ResourceType } from '../resource/contracts.js';

const NO_OPTION = 'which only a module in the servers can have';
/** What takes the place of each option of `defineType` in a .proto file. */
const DECLARED_BY: Readonly<Record<string, string>> = {
  mutate: 'for which there is the option (praetor.options.v1.field).default',
  validate:
    "for which there are protovalidate's rules, and the options (praetor.options.v1.field).immutable and .references",
  indexes: 'for which there is the option (praetor.options.v1.field).index',
  finalizer: 'for which there is the option (praetor.options.v1.resource).finalizer',
  status: 'for which there is the option (praetor.options.v1.resource).status',
  conversion: 'for which there are the mappings of (praetor.options.v1.resource).version_of',
};

/** Throws if a controller would count on behaviour that the servers do not give a type that was registered at run time. */
export function checkServedAsDefined({ id, declared, scope }: ResourceType, served: TypeInfo | undefined): void {
  if (!served || served.descriptorSet.length === 0 || !declared) return;
  if (declared.inCodeOnly.length > 0) {
    const listed = declared.inCodeOnly.map((option) => `\n  ${option}, ${DECLARED_BY[option] ?? NO_OPTION}`).join('');
    throw invalid(
      `${id} was registered from its .proto file, so the servers would not run what defineType adds to it:${listed}\nDeclare these in the file, register it again, and take them out of defineType. docs/declaring-types.md has examples`,
    );
  }
  // A server of release 0.1.0 lists no declarations, and checks protovalidate's rules all the same.
  const wanted = served.storedUnder ? declared.lines : declared.lines.filter((line) => !line.startsWith('rules '));
  const lacking = [
    ...(scope === served.scope ? [] : [`the scope ${scope}`]),
    ...wanted.filter((line) => !isServed(line, served)),
  ];
  if (lacking.length > 0)
    throw invalid(
      `the servers have ${id} from another .proto file, which does not declare ${lacking.join('; ')}. Run "praetor type register" with the present one`,
    );
}

/** The servers' file may be the newer one during an upgrade, so its defaults and mappings need not be the same. */
function isServed(line: string, { declarations }: TypeInfo): boolean {
  const subjectOf = (text: string): string =>
    text.replace(/^the default .* of /s, 'the default of ').replace(/^the conversion .*/s, 'the conversion');
  return declarations.some((each) => subjectOf(each) === subjectOf(line));
}
