/** TypeScript lets an async function pass for one that returns nothing. Its second half would run too late. */
export function refuseAsync<T>(result: T, what: string): T {
  if (!(result instanceof Promise)) return result;
  result.catch(() => {});
  throw new Error(`${what} must be synchronous`);
}
