/** The ETR role, as far as packets go. */

import type { Packet } from "../../host/data-plane.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";

export interface SiteGate {
  /** The decapsulation filter. `source` is the packet's, and is valid only during the call. */
  admits(sender: Address, destination: Prefix, source: Prefix): boolean;
  /** `packet` was sent to us as the ETR of `destination`, which we are not, or no longer want to be. */
  misdirected(packet: Packet, destination: Prefix): void;
  /** Whether a host of the site is registered elsewhere. */
  isAway(destination: Prefix): boolean;
  /** The resolver at `address` answers again, and may be a Map-Server that has forgotten the site. */
  serverReturned(address: Address): void;
}
