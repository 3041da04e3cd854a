import type { HttpMatch } from '../../gen/praetor/mesh/v1/entries_pb.js';
import type { HeaderMatcherSchema, StringMatcherSchema } from '../../gen/praetor/xds/v1/core_pb.js';
import type { Init } from './envoy.js';

type Test = Partial<Readonly<Record<'exact' | 'prefix' | 'suffix' | 'regex', string>>>;

/** Nothing if the test is empty. */
export function stringMatcher({ exact, prefix, suffix, regex }: Test): Init<typeof StringMatcherSchema> | undefined {
  if (regex) return { safeRegex: { regex } };
  return exact || prefix || suffix ? { exact, prefix, suffix } : undefined;
}

/** The method is one of them. */
export function headerMatchers({ header, methods }: HttpMatch): Init<typeof HeaderMatcherSchema>[] {
  return [
    ...header.map((test) => ({
      name: test.name,
      presentMatch: test.present,
      invertMatch: test.invert,
      stringMatch: stringMatcher(test),
    })),
    ...(methods.length > 0 ? [{ name: ':method', stringMatch: stringMatcher({ regex: methods.join('|') }) }] : []),
  ];
}
