/** The settings of the ITR role. Durations are milliseconds. */

import type { PrefixMap } from "../table/prefix-map.ts";
import type { Address } from "../wire/address.ts";
import type { Key } from "../wire/auth.ts";
import type { XtrIdentity } from "../wire/map-register.ts";
import type { Prefix } from "../wire/prefix.ts";
import type { Mapping } from "../wire/record.ts";

export interface PeerSettings {
  /** The first one signs; all are accepted. */
  readonly keys: readonly Key[];
  readonly static: readonly Address[];
  readonly allow: readonly Prefix[];
  /** The draft's @MCAST, one per family. Empty without multicast. */
  readonly groups: readonly Address[];
  readonly type: number;
  readonly readyAfter: number;
  readonly announceInterval: number;
  readonly probeInterval: number;
  readonly deadAfter: number;
  readonly maxPeers: number;
  readonly follow: boolean;
  readonly pollInterval: number;
}

export interface ResolverSettings {
  readonly address: Address;
  readonly port: number;
  readonly bulk: boolean;
  readonly bulkPort: number;
  readonly filters: readonly string[];
  readonly multiRecord: boolean | "auto";
  /** Present if requests subscribe (RFC 9437). */
  readonly subscribeKey?: Key;
}

export interface FetchSettings {
  readonly enabled: boolean;
  readonly type: number;
  readonly timeout: number;
  /** The waits after BULK-LIMIT and after OUT-OF-RESOURCES. */
  readonly limitWait: number;
  readonly resourcesWait: number;
}

export interface HoldSettings {
  readonly packets: number;
  readonly bytes: number;
  readonly time: number;
}

export interface ItrSettings {
  /** False for an agent that only keeps a map-cache, and takes no packets. */
  readonly forwards: boolean;
  /** Every router of the domain uses this port. */
  readonly dataPort: number;
  readonly peers?: PeerSettings;
  readonly xtrs: readonly Address[];
  /** Add records that were not asked for, when an xTR has lost its map-cache. */
  readonly refill: boolean;
  readonly resolvers: readonly ResolverSettings[];
  readonly proxyEtrs: readonly Address[];
  /** The instance of each local EID-Prefix but the tenants', keyed in instance 0: a packet names none. */
  readonly site: PrefixMap<number>;
  /** The site's own mappings, for when the mapping system has nothing to say of them. */
  readonly database: PrefixMap<Mapping>;
  /** The instances that `database` has a prefix in. */
  readonly siteInstances: ReadonlySet<number>;
  /** The instances that have links and a device of their own, and no way out but to their sites. */
  readonly tenants: ReadonlySet<number>;
  /** The largest packet that the site may send through a tunnel, or Infinity. */
  readonly tunnelLimit: number;
  /** The destinations that never take the default route, in any instance. Empty if none are declared. */
  readonly overlay: readonly Prefix[];
  /** The default route may take a packet for an unregistered site, or without a mapping in an outage. */
  readonly nativeInOutage: boolean;
  readonly fetch: FetchSettings;
  readonly hold: HoldSettings;
  /** What subscriptions name us by. */
  readonly identity: XtrIdentity;
  readonly maxLookups: number;
  /** At each resolver. */
  readonly maxSubscriptions: number;
  readonly requestsPerSecond: number;
  /** Absent when locators are not probed. */
  readonly probeInterval?: number;
  /** The locators that are probed have their data ports checked too. */
  readonly checksTunnels: boolean;
}

export interface CacheSettings {
  readonly maxEntries: number;
  /** How long after its expiry an entry may still be used. */
  readonly staleFor: number;
}
