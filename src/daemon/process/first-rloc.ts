/** The wait for an RLOC at a first start. It comes before the control socket, which would be mute. */

import type { Config } from "../../config/schema.ts";
import { Stats } from "../../host/stats.ts";
import { RealClock } from "../../io/real-clock.ts";
import { isAssigned, waitForRloc } from "../../io/sockets/uplinks/presence.ts";
import { Log } from "../log.ts";

/** Throws a `SystemError`. */
export async function awaitRloc({ rloc, log }: Config): Promise<void> {
  if (rloc.some(isAssigned)) return;
  // A script that reads the error of a failed start gets that one line alone.
  if (Deno.stderr.isTerminal() || Deno.env.has("JOURNAL_STREAM")) {
    const message = `waiting for ${rloc.join(" or ")} to become an address of this machine`;
    new Log(new RealClock((error) => reportError(error)), log, new Stats()).write(
      "setup_warning",
      message,
    );
  }
  await waitForRloc(rloc);
}
