/**
 * The forwarding decision. The forwarder carries it out, and `cache EID` reports it. A packet from a
 * peer is never redirected again, so there is no loop even when every agent is cold.
 */

import type { DataPlane } from "../../host/data-plane.ts";
import { NONE } from "../../table/columns.ts";
import { type Address, isLinkLocal, isUnicast } from "../../wire/address.ts";
import { inNetworks, type Prefix } from "../../wire/prefix.ts";
import type { BaseContext } from "../context.ts";
import type { Fib } from "../fib/fib.ts";
import { chooseProxyEtr } from "../fib/locator-choice.ts";
import type { IsUp, Onward } from "../fib/next-hop.ts";
import type { Peer, PeerList } from "../peers/peer-list.ts";

/** Who handed us a packet. */
export type Source = "site" | "xtr" | "peer";

/** What becomes of a packet that is not for the local site. */
export type ForwardingAction =
  // The packet has a mapping, and leaves:
  | "encapsulate"
  | "proxy-etr"
  | "native"
  // The packet has none:
  | "redirect"
  | "hold"
  // The packet is dropped; when "unreachable" or "unregistered", with an ICMP error:
  | "not_routable"
  | "no_tun"
  | "no_locator"
  | "no_proxy_etr"
  | "proxy_loop"
  | "negative_mapping"
  | "unreachable"
  | "unregistered";

/** An action, with what it takes to carry it out. */
export interface Decision {
  action: ForwardingAction;
  /** The entry of the FIB that matched, or `NONE`. */
  slot: number;
  /** The far end of the tunnel: a locator, a Proxy-ETR or a peer. */
  to: Address | undefined;
  /** The peer that takes a redirect. */
  peer: Peer | undefined;
  /** No locator of the entry answers its probes. */
  locatorsDown: boolean;
  /** What a locator in an LCAF asks for beyond `to`. */
  onward: Onward | undefined;
  /** A hop of a path that is to be looked up, and has no mapping yet. */
  missing: Prefix | undefined;
  /** The entry has locators for others, but none of a family and a form that this agent serves. */
  outOfReach: boolean;
}

/** What a decision rests on, apart from the settings. */
export interface DeciderParts {
  readonly plane: DataPlane;
  readonly peers: PeerList;
  readonly fib: Fib;
  /** Whether mappings are coming in from a peer or a file. */
  isCopying(): boolean;
  /** Whether the mapping system has answered with source/destination records. */
  hasSourceDest(destination: Prefix): boolean;
}

/** Sends, counts and resolves nothing. Only the prober hears of the locators that a packet has. */
export class Decider {
  readonly #context: BaseContext;
  readonly #parts: DeciderParts;
  readonly #decision: Decision = {
    action: "hold",
    slot: NONE,
    to: undefined,
    peer: undefined,
    locatorsDown: false,
    onward: undefined,
    missing: undefined,
    outOfReach: false,
  };
  readonly #fib: Fib;

  constructor(context: BaseContext, parts: DeciderParts) {
    this.#context = context;
    this.#parts = parts;
    this.#fib = parts.fib;
  }

  /** Whether `destination` is in a site behind a TUN device. Ask this before `decide`. */
  isLocal(destination: Prefix): boolean {
    const { site, tenants, database } = this.#context.settings;
    if (database.size === 0 || !this.#parts.plane.deliver) return false;
    if (tenants.size > 0 && tenants.has(destination.instance)) {
      return database.match(destination) !== undefined;
    }
    // The site is keyed in instance 0. Borrowing the key saves a copy for each packet.
    const { instance } = destination;
    destination.instance = 0;
    const siteInstance = site.match(destination);
    destination.instance = instance;
    return siteInstance === instance;
  }

  /**
   * Where a packet of `flow` goes. It never goes to `avoid` as a Proxy-ETR, nor back along a path on
   * which `sender` is a hop. The result is reused, and so valid until the next call.
   */
  decide(
    destination: Prefix,
    flow: number,
    source: Source,
    avoid?: Address,
    sender?: Address,
  ): Readonly<Decision> {
    return this.#decide(destination, flow, source, this.#fib.keepProbed, avoid, sender);
  }

  /** For a packet that no mapping was found for. The action "hold" means that it has no way out. */
  lastResort(
    destination: Prefix,
    flow: number,
    source: Source,
    avoid?: Address,
  ): Readonly<Decision> {
    return this.#unmapped(destination, NONE, flow, source, this.#fib.keepProbed, avoid);
  }

  /** Like `decide`, for a packet that is only imagined, and so starts no probe. */
  foresee(destination: Prefix, flow: number, source: Source): Readonly<Decision> {
    return this.#decide(destination, flow, source, this.#fib.isUp);
  }

  #decide(
    destination: Prefix,
    flow: number,
    source: Source,
    isUp: IsUp,
    avoid?: Address,
    sender?: Address,
  ): Decision {
    const { proxyEtrs, database, tenants, overlay } = this.#context.settings;
    const { peers } = this.#parts;
    const fib = this.#fib;
    if (!isUnicast(destination) || isLinkLocal(destination)) return this.#is("not_routable", NONE);
    const slot = fib.lookup(destination);
    const entry = fib.actionOf(slot);
    // Only an agent without a TUN device gets here for its own site, which others then serve.
    const own = database.size > 0 ? database.match(destination) : undefined;
    if (own && entry !== "encapsulate") {
      const { bytes, count } = own.locators;
      const locator = fib.choice.choose(bytes, 0, count, NONE, flow, this.#fib.isUp);
      return this.#is(locator ? "encapsulate" : "no_tun", slot, locator);
    }
    if (entry === "encapsulate") {
      return this.#toLocator(destination, slot, flow, isUp, !!own, avoid, sender);
    }
    if (entry === "resolve") {
      // No answer will come, and a plain xTR would have sent it to the Proxy-ETR all along.
      const hopeless = fib.outage && !this.#parts.isCopying();
      if (hopeless && this.#isConnected(destination, source)) return this.#is("native", slot);
      // A peer need not know that the instance is a tenant's, and might use its Proxy-ETR.
      const mayRedirect = source !== "peer" && !tenants.has(destination.instance);
      const peer = mayRedirect ? peers.choose(flow) : undefined;
      if (peer) return this.#is("redirect", slot, peer.address, peer);
      if (hopeless) return this.#unmapped(destination, slot, flow, source, isUp, avoid);
      const proxyEtr = this.#parts.hasSourceDest(destination)
        ? this.#proxyEtr(destination, flow, isUp, avoid)
        : undefined;
      return this.#is(proxyEtr ? "proxy-etr" : "hold", slot, proxyEtr);
    }

    // A negative entry says what to do (RFC 9301 section 5.4).
    if (entry === "reject") return this.#is("unreachable", slot);
    if (entry === "drop") return this.#is("negative_mapping", slot);
    if (tenants.has(destination.instance)) return this.#is("unreachable", slot);
    const proxyEtr = proxyEtrs.length === 0 || this.#isConnected(destination, source)
      ? undefined
      : this.#proxyEtr(destination, flow, isUp, avoid);
    if (proxyEtr) return this.#is("proxy-etr", slot, proxyEtr);
    if (this.#mayGoNatively(destination, source)) {
      const mayBeLisp = entry === "unregistered" || inNetworks(overlay, destination);
      if (!mayBeLisp || this.#mayLeaveInTheClear(destination)) return this.#is("native", slot);
      return this.#is(entry === "unregistered" ? entry : "unreachable", slot);
    }
    return this.#is(proxyEtrs.length > 0 ? "proxy_loop" : "no_proxy_etr", slot);
  }

  #unmapped(
    destination: Prefix,
    slot: number,
    flow: number,
    source: Source,
    isUp: IsUp,
    avoid?: Address,
  ): Decision {
    if (this.#isConnected(destination, source)) return this.#is("native", slot);
    const proxyEtr = this.#proxyEtr(destination, flow, isUp, avoid);
    if (proxyEtr) return this.#is("proxy-etr", slot, proxyEtr);
    const native = this.#mayGoNatively(destination, source) &&
      !this.#parts.hasSourceDest(destination) &&
      this.#mayLeaveInTheClear(destination);
    return this.#is(native ? "native" : "hold", slot);
  }

  /** For what may be a LISP site. A specific route is a way out on purpose; the default route is not. */
  #mayLeaveInTheClear(destination: Prefix): boolean {
    const { nativeInOutage, overlay } = this.#context.settings;
    return nativeInOutage && !inNetworks(overlay, destination) ||
      this.#parts.plane.routeFor?.(destination) !== undefined;
  }

  /** A Proxy-ETR would put a tenant's packet on its own network. */
  #proxyEtr(destination: Prefix, flow: number, isUp: IsUp, avoid?: Address): Address | undefined {
    const { tenants, proxyEtrs } = this.#context.settings;
    if (tenants.has(destination.instance)) return undefined;
    return chooseProxyEtr(proxyEtrs, flow, isUp, avoid);
  }

  /** The kernel knows no instances, so only the site's own packets may leave theirs. */
  #mayGoNatively({ instance }: Prefix, source: Source): boolean {
    return this.#parts.plane.deliver !== undefined && (instance === 0 || source === "site") &&
      !this.#context.settings.tenants.has(instance);
  }

  #isConnected(destination: Prefix, source: Source): boolean {
    return this.#mayGoNatively(destination, source) &&
      this.#parts.plane.routeFor?.(destination) === "connected";
  }

  /** For an entry that has locators. `own`: the destination is in our database. */
  #toLocator(
    destination: Prefix,
    slot: number,
    flow: number,
    isUp: IsUp,
    own: boolean,
    avoid?: Address,
    sender?: Address,
  ): Decision {
    const { choice } = this.#fib;
    const locator = choice.chooseFor(slot, flow, isUp, sender);
    const { missing } = choice.next;
    let decision: Decision;
    if (locator) {
      decision = this.#is("encapsulate", slot, locator);
      decision.onward = choice.chosen;
    } else if (own) return this.#is("no_tun", slot);
    else if (missing && !this.#fib.outage) decision = this.#is("hold", slot);
    else if (choice.outOfReach || missing) {
      decision = this.#beyondReach(destination, slot, flow, isUp, avoid);
    } else decision = this.#is("no_locator", slot);
    decision.missing = missing;
    decision.locatorsDown = choice.allDown && decision.action !== "hold" &&
      decision.action !== "proxy-etr";
    return decision;
  }

  /** A Proxy-ETR may have the family that we lack (RFC 6832 section 6), or know the form. */
  #beyondReach(
    destination: Prefix,
    slot: number,
    flow: number,
    isUp: IsUp,
    avoid?: Address,
  ): Decision {
    const to = this.#proxyEtr(destination, flow, isUp, avoid);
    const avoided = !to && this.#proxyEtr(destination, flow, isUp) !== undefined;
    const action = to ? "proxy-etr" : avoided ? "proxy_loop" : "no_locator";
    const decision = this.#is(action, slot, to);
    decision.outOfReach = true;
    return decision;
  }

  #is(action: ForwardingAction, slot: number, to?: Address, peer?: Peer): Decision {
    const decision = this.#decision;
    decision.action = action;
    decision.slot = slot;
    decision.to = to;
    decision.peer = peer;
    decision.locatorsDown = decision.outOfReach = false;
    decision.onward = decision.missing = undefined;
    return decision;
  }
}
