/**
 * TypeScript accepts an async function where a void one is expected. Its code after the first `await` would run after
 * the transaction has ended.
 */
export function refuseAsync<T>(result: T, what: string): T {
  if (!(result instanceof Promise)) return result;
  result.catch(() => {});
  throw new Error(`${what} must be synchronous`);
}
