/** The settings of the ETR role. */

import type { Address } from "../wire/address.ts";
import type { Key } from "../wire/auth.ts";
import type { XtrIdentity } from "../wire/map-register.ts";
import type { Mapping } from "../wire/record.ts";

export interface MapServerSettings {
  readonly address: Address;
  readonly port: number;
  readonly key: Key;
  readonly reliable: boolean;
  /** If false, connect after any Map-Notify, as deployed routers expect. */
  readonly requireRBit: boolean;
  readonly proxyReply: boolean;
  readonly merge: boolean;
  readonly membership: boolean;
  /** Instances to subscribe to without registering in them, as a static member. */
  readonly memberOf: readonly number[];
  /** Milliseconds between periodic Map-Registers. */
  readonly interval: number;
  readonly deregister: boolean;
  readonly identity?: XtrIdentity;
}

export interface EtrSettings {
  /** Authoritative records. */
  readonly database: readonly Mapping[];
  readonly mapServers: readonly MapServerSettings[];
  readonly decapsulationFilter: boolean;
}
