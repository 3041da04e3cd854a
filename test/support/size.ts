/** Picks a size: the first for `npm test`, and the second for `npm run test:long`, which runs each file that uses this. */
export const sized = (quick, full) => (process.env.FULL_SIZE ? full : quick);
