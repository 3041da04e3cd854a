// Back and a reload return to the same place. The browser cannot do that itself, since a page's data arrives later.
import { LEAVING, setFields } from './address.js';

const SAVE_MS = 200;

/** Past its first page, a long list's place is a page and a distance from that page's top. */
type Place = { readonly page: number; readonly offset: number };

let placeInList: (() => Place) | undefined;
let wanted: number | undefined;
let timer: ReturnType<typeof setTimeout> | undefined;

function save(): void {
  clearTimeout(timer);
  if (wanted !== undefined) return;
  const place = placeInList?.();
  if (place) setFields({ page: place.page > 1 ? place.page : undefined });
  history.replaceState({ offset: place && place.page > 1 ? place.offset : scrollY }, '');
}

history.scrollRestoration = 'manual';
addEventListener(LEAVING, save);
addEventListener('scroll', () => {
  clearTimeout(timer);
  timer = setTimeout(save, SAVE_MS);
});
// Once the user moves, the former place is forgotten.
for (const name of ['wheel', 'keydown', 'pointerdown']) addEventListener(name, takeOffset, { passive: true });

/** Call it when a page is about to be shown. */
export function beginVisit(): void {
  clearTimeout(timer);
  wanted = history.state?.offset || undefined;
  scrollTo(0, 0);
}

/** Call it when more of the page has arrived. */
export function restoreScroll(): void {
  if (wanted !== undefined && document.documentElement.scrollHeight >= wanted + innerHeight - 1)
    scrollTo(0, takeOffset());
}

/** For a list that returns to the place by itself. */
export function takeOffset(): number {
  const offset = wanted ?? 0;
  wanted = undefined;
  return offset;
}

export function trackList(place: () => Place): () => void {
  placeInList = place;
  return () => {
    if (placeInList === place) placeInList = undefined;
  };
}
