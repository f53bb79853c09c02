/** One resolver's "nobody is registered" may only mean that it has restarted, so others are asked. */

import type { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";
import type { Context } from "../cache/context.ts";
import { RequestInFlight } from "./in-flight.ts";
import type { Resolver } from "./resolver.ts";

/** Packets wait meanwhile. A mapping that comes later is still taken. */
const TIMEOUT = 250;

export interface Opinion {
  readonly eid: Prefix;
  readonly smrInvoked: boolean;
  known(records: readonly Mapping[], by: Resolver): void;
  unknown(): void;
}

/** Asks each of `others` in turn, until one knows a mapping. */
export function askOthers(
  context: Context,
  others: readonly Resolver[],
  opinion: Opinion,
): void {
  const [target, ...rest] = others;
  if (!target) return opinion.unknown();
  const { eid, smrInvoked } = opinion;
  let waiting = true;
  const next = (): void => {
    if (waiting) askOthers(context, rest, opinion);
    waiting = false;
  };
  context.host.clock.after(TIMEOUT, next);
  new RequestInFlight(context, {
    target,
    reason: "second-opinion",
    eids: [eid],
    smrInvoked,
    answered(records): void {
      const knows = records.some((each) => each.locators.count > 0 && each.eid.overlaps(eid));
      if (!knows) return next();
      waiting = false;
      opinion.known(records, target);
    },
  });
}
