/** What the bypass needs of the kernel. No call throws. */

import type { Connection } from "../../../host/connection.ts";
import type { Packet } from "../../../host/data-plane.ts";
import type { Address } from "../../../wire/address.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import type { Tuple } from "../../../wire/tuple.ts";

export interface BypassKernel {
  /** A successor is taking over, and the routes are its business. */
  readonly paused: boolean;
  /** Leads the site's packets for `prefix` around the device. Returns whether that has worked. */
  addRoute(prefix: Prefix): boolean;
  deleteRoute(prefix: Prefix): void;
  /** Whether the routes lead such a packet of the site into the device. */
  entersDevice(from: Address, to: Address): boolean;
  /** The entry that has `tuple` in either direction. If it is `likely` to exist, a miss costs more. */
  find(tuple: Tuple, likely: boolean): Connection | undefined;
  forget(connection: Connection): void;
  /** Replaces the entry by one that translates nothing. */
  untranslate(connection: Connection): void;
  /**
   * Lists the entries, over time unless it is to `block`, in place of a listing that is under way.
   * `done` gets the milliseconds that it has cost, or nothing if it has failed.
   */
  list(each: (entry: Connection) => void, done: (work?: number) => void, block: boolean): void;
  /** Has packets of one flow arrive once more on the link of their source. False if it cannot. */
  replay(packets: readonly Uint8Array[], tuple: Tuple): boolean;
  /** Writes a packet to the device. */
  deliver(packet: Packet): void;
}
