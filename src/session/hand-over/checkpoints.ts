/**
 * The checkpoints of a hand-over: state that is small enough to be sent whole, as JSON.
 *
 * This file is a stored format. A running daemon of an earlier release sends these names and fields
 * to its successor, so none may be renamed or change its meaning. A new checkpoint or a new optional
 * field is safe. Times are milliseconds on the sender's clock, and records are in Base64.
 */

import { z } from "zod";
import { WireError } from "../../wire/bytes.ts";

/** JSON has no infinities, so they travel as text. */
const time = z.union([z.number(), z.enum(["Infinity", "-Infinity"]).transform(Number)]);
const [address, prefix, records, text] = [z.string(), z.string(), z.string(), z.string()];
const [flag, number] = [z.boolean(), z.number()];

const SCHEMAS = {
  /** The RLOCs that are out of use. */
  "lost-rlocs": z.array(address),

  /** The ETR's own mappings. */
  "database": records,
  /** Hosts of the site that are registered elsewhere: until when, and whether the session was lost. */
  "away": z.array(z.tuple([records, time, flag])),
  /** The routers that the ETR would solicit, each with an EID of its site; and the pending SMRs. */
  "correspondents": z.object({
    routers: z.array(z.tuple([address, prefix.optional()])),
    changed: z.array(prefix),
  }),
  /** The Map-Servers that drop a Map-Register with the r bit. */
  "r-bit-withheld": z.array(address),
  /** By Map-Server: when the next periodic Map-Register is due. */
  "next-registers": z.array(z.tuple([address, time])),
  /** By Map-Server: the RLOC membership of each group, with each member's site ID. */
  "members": z.array(z.tuple([
    address,
    z.array(z.object({
      key: number,
      complete: flag,
      members: z.array(z.tuple([address, text])),
      presumed: z.array(z.union([number, text])),
    })),
  ])),

  /** The last nonce for each key and sender. */
  "register-nonces": z.array(z.tuple([text, text])),
  /** By site: the fingerprints of its keys. */
  "site-keys": z.array(z.tuple([text, z.array(text)])),

  /** The D bit. `stoodIn`: a backup resolver has answered while the first was silent. */
  "readiness": z.object({ ready: flag, startedAt: time, recovery: time.optional(), stoodIn: flag }),
  /** Each resolver's address, port and state, and whether it has answered a Map-Bulk-Request. */
  "resolvers": z.array(z.tuple([address, number, z.enum(["up", "suspect", "down"]), flag])),
  /** The trusted peers, each with the address, port and protocol at which it serves copies. */
  "peers": z.array(z.object({
    address,
    ready: flag,
    sync: z.tuple([address, number, number]).optional(),
  })),
  /** The locators that have ever answered an RLOC-probe. */
  "probes": z.array(address),
  /** The locators that miss probes. `strikes` counts the misses for a single mapping. */
  "locators": z.array(z.object({
    address,
    downSince: time,
    missed: z.array(prefix.nullable()),
    strikes: z.array(z.tuple([prefix, number])),
    idleSince: time.optional(),
  })),
  /** The faulty tunnels: the largest packet that each carries, and when that was found. */
  "tunnels": z.array(z.tuple([address, number, time])),
  /** By resolver: which test subscriptions it has, and each subscription's nonce and end. */
  "subscriptions": z.array(z.object({
    address,
    state: z.enum(["active", "declined", "unsigned", "wrong key", "silent", "trying"]),
    canaries: z.array(flag),
    held: z.array(z.tuple([prefix, text, time])),
  })),
  /** The records with a source/destination key, by destination, and when they were learned. */
  "keyed-records": z.array(z.tuple([records, time])),
  /**
   * What the map-cache knows of the mapping system: until when expired entries may be used, until
   * when a restarted Map-Server may lack registrations, and since when each one has been followed.
   */
  "freshness": z.object({
    staleUntil: time,
    forgetfulUntil: time,
    returnedAt: time.optional(),
    followed: z.array(z.tuple([address, time])),
  }),
  /** The EIDs of the background queries. */
  "errands": z.array(prefix),
  /** The mappings in hold-down. `times`: its expiry, the hold-down's end, and the end of probing. */
  "shelf": z.array(z.object({
    mapping: records,
    source: address.optional(),
    times: z.tuple([time, time, time]),
    state: z.enum(["withdrawn", "unlisted", "omitted", "etrs-away"]).optional(),
    /** Release 0.1.0 sends this in place of the state. */
    wasAway: flag.optional(),
  })),
  /** By xTR, its pending SMRs; and the EIDs for which an xTR was given a placeholder. */
  "xtr-smrs": z.object({
    owed: z.array(z.tuple([address, z.array(prefix)])),
    watched: z.array(prefix),
  }),
  /** The packets in the hold queue. */
  "held-packets": z.array(z.object({
    bytes: z.base64(),
    instance: number,
    fromPeer: flag,
    nonce: number,
    sender: address.optional(),
  })),
  /** The xTRs' Map-Requests that have no answer yet. */
  "xtr-requests": z.array(z.object({
    request: z.base64(),
    to: address,
    port: number,
    service: address.optional(),
  })),

  /** Between peers only: the xTRs that the sender refills, and its service addresses. */
  "refilled": z.array(address),
  "service": z.array(address),
};

export type CheckpointName = keyof typeof SCHEMAS;
export type Saved<N extends CheckpointName> = z.output<typeof SCHEMAS[N]>;

/** How a daemon takes over from its predecessor. */
export interface Takeover {
  /** Added to a time of the predecessor, it gives that time on our clock. */
  readonly shift: number;
  /** The predecessor has handed everything over. Otherwise it has died. */
  readonly planned: boolean;
  /** The predecessor's tables have arrived whole. */
  readonly whole: boolean;
}

/** The owner's side of a checkpoint. */
export interface Checkpoint<N extends CheckpointName = CheckpointName> {
  readonly name: N;
  /** The state changes with each packet, and so is sent only at a planned hand-over. */
  readonly plannedOnly?: boolean;
  /** It is restored before the agent starts. The others are restored just after. */
  readonly early?: boolean;
  /**
   * Changes whenever the state does, so that `save` is called only then. State of a few values
   * needs none: it is saved and compared.
   */
  revision?(): number;
  save(): Saved<N>;
  restore(saved: Saved<N>, takeover: Takeover): void;
}

export function encodeCheckpoint(saved: Saved<CheckpointName>): string {
  return JSON.stringify(
    saved,
    (_, each) => each === Infinity || each === -Infinity ? `${each}` : each,
  );
}

/** Throws a `WireError` that names the first field that is wrong. */
export function decodeCheckpoint<N extends CheckpointName>(name: N, body: Uint8Array): Saved<N> {
  try {
    return SCHEMAS[name].parse(JSON.parse(new TextDecoder().decode(body))) as Saved<N>;
  } catch (error) {
    const [issue] = error instanceof z.ZodError ? error.issues : [];
    const cause = issue ? `${[name, ...issue.path].join(".")}: ${issue.message}` : `${error}`;
    throw new WireError("malformed", cause);
  }
}
