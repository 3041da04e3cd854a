import type { ChooseUrl } from './http-api.js';

/**
 * Sends each request to the first of several equal servers that works, and stays with that one. A request that may have
 * arrived is sent again only if it is a GET.
 */
export function failingOver(urls: readonly string[]): ChooseUrl {
  let preferred = 0;
  return async (send, mayRepeat) => {
    // One attempt more than there are servers, since the first may have used a connection that had died while idle.
    for (let attempt = 0; ; attempt++) {
      const position = preferred;
      const outcome = await send(urls[position] ?? '');
      // A server that is cut off from the others still answers, with errors.
      const hasFailed = 'response' in outcome ? Number(outcome.response.statusCode) >= 500 : !outcome.wasCanceled;
      if (hasFailed && preferred === position) preferred = (position + 1) % urls.length;
      if ('response' in outcome) return outcome;
      if (outcome.wasCanceled || attempt >= urls.length || !(mayRepeat || outcome.isUnsent)) return outcome;
    }
  };
}
