/** The periodic pass over the map-cache: it refreshes the entries in use, and removes the expired. */

import { type Job, Pause } from "../../host/jobs.ts";
import { scan } from "../../table/scan.ts";
import type { Internals } from "./internals.ts";
import type { Revalidation } from "./revalidation.ts";
import { Mark } from "./states.ts";

/** The pause between two passes, in milliseconds. */
export const AGING_INTERVAL = 1000;
/** A pass has this many shares at most, so each entry is seen every 5 s unless there is much to do. */
const SHARES = 20;
const MIN_SHARE = 8192;
/** After this many removals and refreshes, or while the scheduler is backlogged, the pass rests. */
const MAX_ACTIONS = 2048;
const BUSY_PAUSE = new Pause(20);
const SHARE_PAUSE = new Pause(200);
/** A used entry is refreshed in the last quarter of its life, but no earlier than this. */
const MAX_REFRESH_MARGIN = 120_000;

export function age(internals: Internals, revalidation: Revalidation): Job {
  const { cache, around } = internals;
  const share = Math.max(MIN_SHARE, Math.ceil(cache.table.slotLimit / SHARES));
  let [now, nextShare] = [0, 0];
  let actions = 0;
  return scan(
    cache.table,
    (slot) => {
      // Reading the clock would take longer than the rest of a visit.
      if (slot >= nextShare) [now, nextShare] = [cache.now(), slot - slot % share + share];
      const left = cache.expiryOf(slot) - now;
      // Use that is long past is no reason for a refresh.
      if (left > MAX_REFRESH_MARGIN) return cache.unmark(slot, Mark.used);
      const refresh = left > 0 && isDueForRefresh(internals, slot, left);
      if (actions === MAX_ACTIONS || refresh && around.isBacklogged()) {
        actions = nextShare = 0;
        return BUSY_PAUSE;
      }
      if (refresh) {
        // If this request does not renew the entry, only another packet brings on the next.
        cache.unmark(slot, Mark.used);
        revalidation.ask(slot, cache.table.prefixOf(slot), "relaxed", "refresh");
        actions++;
      } else if (left <= 0 && expire(internals, slot, -left)) actions++;
    },
    share,
    SHARE_PAUSE,
  );
}

function isDueForRefresh({ cache, around }: Internals, slot: number, left: number): boolean {
  return cache.hasMark(slot, Mark.used) && !cache.hasMark(slot, Mark.placeholder) &&
    around.resolvers().anyUp && left <= (cache.expiryOf(slot) - cache.learnedAt(slot)) / 4;
}

/** An expired entry goes only once it could be asked for again. Returns whether it had an effect. */
function expire({ cache, around }: Internals, slot: number, overdue: number): boolean {
  if (overdue < cache.settings.staleFor && around.settings().resolvers.length > 0) {
    if (cache.isUsable(slot)) return false;
    if (around.resolvers().heardAt < cache.expiryOf(slot)) {
      cache.emit(CHECK_RESOLVERS);
      return true;
    }
  }
  cache.remove(slot, "expired");
  return true;
}

const CHECK_RESOLVERS = { kind: "check-resolvers" } as const;
