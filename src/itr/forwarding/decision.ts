/**
 * The forwarding decision. The forwarder carries it out, and `cache EID` reports it. A packet from a
 * peer is never redirected again, so there is no loop even when every agent is cold.
 */

import type { DataPlane } from "../../host/data-plane.ts";
import { NONE } from "../../table/columns.ts";
import { type Address, isLinkLocal, isUnicast } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { Action } from "../../wire/record.ts";
import type { Context } from "../context.ts";
import type { Peer, PeerList } from "../peers/peer-list.ts";
import { chooseLocator } from "./locator-choice.ts";
import type { RlocProber } from "./rloc-prober.ts";

/** Who handed us a packet. */
export type Source = "site" | "xtr" | "peer";

/** What becomes of a packet for the local site. */
export type LocalFate = "deliver" | "no_tun";

/** What becomes of any other packet. */
export type Fate =
  // It has a mapping, and leaves:
  | "encapsulate"
  | "proxy-etr"
  | "native"
  // It has none:
  | "redirect"
  | "hold"
  // It is dropped; when "unreachable", with an ICMP error:
  | "not_routable"
  | "no_locator"
  | "no_proxy_etr"
  | "negative_mapping"
  | "unreachable";

/** A fate, with what it takes to carry it out. */
export interface Decision {
  fate: Fate;
  /** The entry of the map-cache that matched, or `NONE`. */
  slot: number;
  /** The far end of the tunnel: a locator, a Proxy-ETR or a peer. */
  to: Address | undefined;
  /** The peer that takes a redirect. */
  peer: Peer | undefined;
}

/** What a decision rests on, apart from the settings and the map-cache. */
export interface DeciderParts {
  readonly plane: DataPlane;
  readonly peers: PeerList;
  readonly prober: RlocProber;
}

/** Sends, counts and resolves nothing. Only the prober hears of the locators that it weighs. */
export class Decider {
  readonly #context: Context;
  readonly #parts: DeciderParts;
  readonly #decision: Decision = { fate: "hold", slot: NONE, to: undefined, peer: undefined };

  constructor(context: Context, parts: DeciderParts) {
    this.#context = context;
    this.#parts = parts;
  }

  /** Undefined unless `destination` is in the local site. Ask this before `decide`. */
  localFate(destination: Prefix): LocalFate | undefined {
    const { site } = this.#context.settings;
    if (site.size === 0) return undefined;
    // The site is keyed in instance 0. Borrowing the key saves a copy for each packet.
    const { instance } = destination;
    destination.instance = 0;
    const siteInstance = site.match(destination);
    destination.instance = instance;
    if (siteInstance !== instance) return undefined;
    return this.#parts.plane.deliver ? "deliver" : "no_tun";
  }

  /** Where a packet of `flow` goes. The result is reused, and so valid until the next call. */
  decide(destination: Prefix, flow: number, source: Source): Readonly<Decision> {
    const { cache, settings: { proxyEtrs } } = this.#context;
    const { plane, peers, prober } = this.#parts;
    if (!isUnicast(destination) || isLinkLocal(destination)) return this.#is("not_routable", NONE);

    const slot = cache.peek(destination);
    if (slot === NONE || cache.actionOf(slot) === Action["send-map-request"]) {
      const peer = source === "peer" ? undefined : peers.choose(flow);
      return this.#is(peer ? "redirect" : "hold", slot, peer?.address, peer);
    }
    if (cache.locators.countOf(cache.setOf(slot)) > 0) {
      const locator = chooseLocator(this.#context, prober, slot, flow);
      return this.#is(locator ? "encapsulate" : "no_locator", slot, locator);
    }

    // A negative entry says what to do (RFC 9301 section 5.4).
    const action = cache.actionOf(slot);
    if (action === Action.drop) return this.#is("unreachable", slot);
    if (action !== Action["natively-forward"]) return this.#is("negative_mapping", slot);
    if (proxyEtrs.length > 0) {
      return this.#is("proxy-etr", slot, proxyEtrs[flow % proxyEtrs.length]);
    }
    // The kernel knows no instances, so only the site's own packets may leave theirs.
    const native = plane.deliver && (destination.instance === 0 || source === "site");
    return this.#is(native ? "native" : "no_proxy_etr", slot);
  }

  #is(fate: Fate, slot: number, to?: Address, peer?: Peer): Decision {
    const decision = this.#decision;
    decision.fate = fate;
    decision.slot = slot;
    decision.to = to;
    decision.peer = peer;
    return decision;
  }
}
