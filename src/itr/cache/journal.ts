/** What peers that follow the map-cache hear of: only what the mapping system itself has said. */

import { Journal } from "../../table/journal.ts";
import { isFirstHand } from "./events.ts";
import type { MapCache } from "./map-cache.ts";
import { Mark, State } from "./states.ts";

export function journalOf(cache: MapCache): Journal {
  const journal = new Journal(
    cache.table,
    (slot) => isFirstHand(cache.originOf(slot)) && !cache.hasMark(slot, Mark.placeholder),
  );
  cache.listeners.add({
    leaving(slot, cause): void {
      // A copy that our resolver does not know may be right by the resolver of its source.
      const news = isFirstHand(cache.originOf(slot)) || cache.stateOf(slot) === State.solicited;
      if (!news || cause !== "withdrawn" && cause !== "lapsed") return;
      // An SMR ends a mapping here whatever the mapping system knows, but a peer has had none.
      const certain = cause === "withdrawn" && cache.now() >= cache.restartGraceUntil;
      journal.append(cache.table.prefixOf(slot), certain ? "withdrawn" : "lapsed");
    },
    learned(records, { origin, quiet }): void {
      if (!isFirstHand(origin) || quiet) return;
      for (const { eid } of records) journal.append(eid, "written");
    },
  });
  return journal;
}
