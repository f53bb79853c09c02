/** What peers that follow the map-cache hear of: only what the mapping system itself has said. */

import { Journal } from "../../table/journal.ts";
import type { Effect } from "./events.ts";
import { isFirstHand, Mark, State } from "./states.ts";
import type { CacheView } from "./view.ts";

export class CacheJournal extends Journal {
  readonly #cache: CacheView;

  constructor(cache: CacheView) {
    super(
      cache.table,
      (slot) => isFirstHand(cache.originOf(slot)) && !cache.hasMark(slot, Mark.placeholder),
    );
    this.#cache = cache;
  }

  removed({ entry, cause }: Effect<"removed">): void {
    // A copy that our resolver does not know may be right by the resolver of its source.
    const news = isFirstHand(entry.origin) || entry.state === State.solicited;
    if (!news || cause !== "withdrawn" && cause !== "lapsed") return;
    // An SMR ends a mapping here whatever the mapping system knows, but a peer has had no SMR.
    const certain = cause === "withdrawn" && this.#cache.now() >= this.#cache.restartGraceUntil;
    this.append(entry.record.eid, certain ? "withdrawn" : "lapsed");
  }

  learned({ records, arrival: { origin, skipJournal } }: Effect<"learned">): void {
    if (!isFirstHand(origin) || skipJournal || !this.followed) return;
    for (const { eid } of records) this.append(eid, "written");
  }
}
