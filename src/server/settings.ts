/** The settings of the Map-Server role. */

import type { BulkClientSettings } from "../session/bulk-client.ts";
import type { MappingView } from "../table/answer.ts";
import type { PrefixMap } from "../table/prefix-map.ts";
import type { Address } from "../wire/address.ts";
import type { Key } from "../wire/auth.ts";
import type { Prefix } from "../wire/prefix.ts";

export interface Site {
  readonly name: string;
  readonly keys: readonly Key[];
  readonly asNumber?: number;
  readonly prefixes: readonly Prefix[];
  readonly acceptMoreSpecifics: boolean;
  /** Absent when any locator is allowed. */
  readonly allowedLocators?: readonly Prefix[];
  /** Answer for the site even if its ETRs do not ask for that: nothing checks an ETR's own answer. */
  readonly proxyReply: boolean;
  readonly replayProtection: boolean;
}

/** A member of both families of an instance that registers nothing. */
export interface StaticMember {
  readonly address: Address;
  readonly instance: number;
  readonly siteId: bigint;
  /** With a key, the member may open a session to learn the membership itself. */
  readonly keys: readonly Key[];
}

/** The key and the limit for the subscribers in one range of addresses. */
export interface Subscriber {
  readonly key: Key;
  /** The limit for each address in the range. */
  readonly maxSubscriptions: number;
}

export interface ServerSettings {
  readonly sites: readonly Site[];
  readonly siteByPrefix: PrefixMap<Site>;
  readonly mappings: MappingView;
  readonly members: readonly StaticMember[];
  readonly subscribers: PrefixMap<Subscriber>;
  readonly maxSubscriptions: number;
  readonly bulkAllow: readonly Prefix[];
  /** Map-Servers to copy from at start. They may copy from us too. */
  readonly siblings: readonly Address[];
  readonly fetch: BulkClientSettings;
  readonly membership: boolean;
  readonly reliable: boolean;
  /** If false, any authenticated ETR may open a session, as deployed routers expect. */
  readonly requireRBit: boolean;
  /** Send type 21 as draft -07 has it, with a whole Map-Notify. */
  readonly fullNotifications: boolean;
  /** Milliseconds that a registration outlives its last refresh or its session. */
  readonly timeout: number;
  readonly maxRegistrations: number;
  readonly maxSessions: number;
}

/** Holds the settings in force. A reload replaces them. */
export interface Configured {
  readonly settings: ServerSettings;
}
