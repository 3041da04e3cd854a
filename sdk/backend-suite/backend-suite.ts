import { multiServerCases } from './multi-server-cases.js';
import { singleServerCases } from './single-server-cases.js';
import { type BackendFactory, Subject } from './subject.js';

/** A test for any test runner. It throws if it fails. */
export interface SuiteCase {
  readonly name: string;
  run(): Promise<void>;
}

/**
 * The tests that every backend must pass. Set `multiServer` if several servers may share its storage: the suite then
 * also opens several backends at once, and fails a backend that lets two of them lead.
 */
export function backendSuite(factory: BackendFactory, options: { readonly multiServer?: boolean } = {}): SuiteCase[] {
  const caseOf = (name: string, body: (newSubject: () => Subject) => Promise<void>): SuiteCase => ({
    name,
    async run() {
      const connect = await factory();
      const subjects: Subject[] = [];
      try {
        await body(() => subjects[subjects.push(new Subject(connect)) - 1] as Subject);
      } finally {
        await Promise.all(subjects.map((subject) => subject.close()));
      }
    },
  });
  const opened = async (subject: Subject): Promise<Subject> => subject.open().then(() => subject);
  return [
    ...Object.entries(singleServerCases).map(([name, body]) => caseOf(name, (newSubject) => body(newSubject()))),
    ...Object.entries(options.multiServer ? multiServerCases : {}).map(([name, body]) =>
      caseOf(name, (newSubject) => body(() => opened(newSubject()))),
    ),
  ];
}
