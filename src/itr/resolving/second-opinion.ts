/** One resolver's "nobody is registered" may only mean that it has restarted, so others are asked. */

import type { Clock } from "../../host/clock.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";
import type { RequestsInFlight } from "./in-flight.ts";
import { overlaps } from "./query.ts";
import type { Resolver } from "./resolver-set.ts";

/** Packets wait meanwhile. A mapping that comes later is still taken. */
const PATIENCE = 250;

export interface Opinion {
  readonly eid: Prefix;
  readonly smrInvoked: boolean;
  known(records: readonly Mapping[], by: Resolver): void;
  unknown(): void;
}

/** Asks each of `others` in turn, until one knows a mapping. */
export function askOthers(
  clock: Clock,
  flights: RequestsInFlight,
  others: readonly Resolver[],
  opinion: Opinion,
): void {
  const [target, ...rest] = others;
  if (!target) return opinion.unknown();
  const { eid, smrInvoked } = opinion;
  let waiting = true;
  const next = (): void => {
    if (waiting) askOthers(clock, flights, rest, opinion);
    waiting = false;
  };
  clock.after(PATIENCE, next);
  flights.send({
    target,
    eids: [eid],
    smrInvoked,
    answered(records): void {
      const knows = records.some((each) => each.locators.count > 0 && overlaps(each.eid, eid));
      if (!knows) return next();
      waiting = false;
      opinion.known(records, target);
    },
  });
}
