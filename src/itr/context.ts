/** What the parts of the ITR role share. */

import type { Host } from "../host/host.ts";
import type { PendingRequests } from "../host/pending-requests.ts";
import type { Replier } from "../host/replier.ts";
import { Prefix } from "../wire/prefix.ts";
import type { ItrSettings } from "./settings.ts";

/** All that the forwarding of packets gets. It sees the map-cache only through the FIB. */
export interface BaseContext {
  readonly host: Host;
  readonly replier: Replier;
  readonly pending: PendingRequests;
  /** Replaced by a reload: read it when needed, do not keep it. */
  settings: ItrSettings;
}

/** What an RLOC-probe of a Proxy-ETR or a peer asks about, as deployed routers do. */
export const EVERYTHING: Prefix = new Prefix(0, 4, 0);
