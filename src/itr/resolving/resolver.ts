/**
 * One Map-Resolver, and whether it answers.
 *
 * An unanswered Map-Request may be the fault of an ETR, so it only makes the resolver "suspect". A
 * keep-alive, which the resolver answers itself, then decides. An idle agent sends keep-alives too.
 */

import { ownAddress } from "../../host/host.ts";
import { LivenessMonitor } from "../../host/liveness.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { Context } from "../cache/context.ts";
import type { ResolverSettings } from "../settings.ts";
import { sendMapRequest } from "./map-request.ts";
import type { ResolverSubscriptions } from "./subscribing/subscriptions.ts";

/** RFC 9301 section 5.3: the least time between two Map-Requests for one EID. */
export const REQUEST_TIMEOUT = 1000;
/** No site registers this EID, so the resolver itself answers, whatever the state of the ETRs. */
export const HEALTH_EID: Prefix = new Prefix(0, 4, 32);

/** A slow resolver gets one and a half of its round trips to answer, up to this. */
const MAX_TIMEOUT = 3000;
const FIRST_KEEP_ALIVE = 5000;
/** The silence before a keep-alive. */
const KEEP_ALIVE_INTERVAL = 15_000;
/** One lost datagram must not take an idle resolver out of use. */
const KEEP_ALIVE_TRIES = 3;
/**
 * A resolver that is down is asked as often as a plain xTR would ask it, so that its return is seen
 * as soon. While no packet and no request comes, it is asked only this often.
 */
const IDLE_INTERVAL = 5000;

/** After this many EIDs without any answer, the requests are limited to `TRICKLE`. */
const UNANSWERED_WINDOW = 2048;
const TRICKLE = { perSecond: 200, burst: 10 };
/** A resolver that is only far away has answered by then. */
const TRICKLE_WAIT = 250;

/**
 * Busy hosts get no further request while this many are in flight. As with TCP's window, they then ask
 * no faster than replies are read, so no queue grows at the resolver or in our socket. A request that
 * a later one has overtaken waits in no such queue, and does not count: its ETR may be dead.
 */
const MAX_IN_FLIGHT = 4096;

export type ResolverState = "up" | "suspect" | "down";

export class Resolver {
  settings: ResolverSettings;
  state: ResolverState = "up";
  /** When it last answered a Map-Request. */
  heardAt = -Infinity;
  /** When it last sent something in a bulk connection, or about a subscription. */
  spokeAt = -Infinity;
  /** The resolver has answered a Map-Bulk-Request, so it knows the bulk draft. */
  speaksBulk = false;
  /** Present if requests subscribe (RFC 9437). */
  subscriptions: ResolverSubscriptions | undefined;

  readonly #context: Context;
  readonly #changed: (before: ResolverState) => void;
  readonly #monitor: LivenessMonitor;
  /** For the hosts that cause many queries, and for the others. */
  readonly #trickles: Record<"busy" | "quiet", TokenBucket>;
  /** The sequence numbers of the last request, and of the latest that was answered or timed out. */
  #lastSent = 0;
  #lastEnded = 0;
  /** The smoothed round-trip time. */
  #roundTrip: number | undefined;
  /** How many EIDs it has been asked for since its last answer, and when for the first of them. */
  #unanswered = 0;
  #unansweredSince = 0;
  /** The resolver may be down, so a single lost keep-alive takes it down. */
  #checking = false;
  #keepAliveAt = -Infinity;
  /** The agent's `#activity` when keep-alives alone found it down. */
  #idleAt: number | undefined;

  constructor(
    context: Context,
    settings: ResolverSettings,
    changed: (before: ResolverState) => void,
  ) {
    const { clock } = context.host;
    this.#context = context;
    this.settings = settings;
    this.#changed = changed;
    this.#trickles = { busy: new TokenBucket(clock), quiet: new TokenBucket(clock) };
    this.#monitor = new LivenessMonitor(clock, {
      interval: () => Math.max(this.state === "up" ? this.#untilKeepAlive : 0, REQUEST_TIMEOUT),
      timeout: () => this.state === "down" ? REQUEST_TIMEOUT : this.timeout,
      maxMisses: () => this.#checking ? 1 : KEEP_ALIVE_TRIES,
      probe: () => this.#keepAlive(),
      changed: (up) => {
        if (up) return;
        if (!this.#checking) this.#idleAt = this.#activity;
        this.#become("down");
      },
    });
  }

  /** How long a request waits for its reply before it is repeated. */
  get timeout(): number {
    return Math.min(Math.max(REQUEST_TIMEOUT, 1.5 * (this.#roundTrip ?? 0)), MAX_TIMEOUT);
  }

  get takesManyRecords(): boolean {
    const { multiRecord } = this.settings;
    const understood = multiRecord === "auto" ? this.speaksBulk : multiRecord;
    // A subscription is for one EID.
    return understood && !this.subscriptions?.taken;
  }

  /** Starts the keep-alives, which a spare must not send. */
  start(): void {
    this.#monitor.start(FIRST_KEEP_ALIVE);
    this.subscriptions?.start();
  }

  stop(): void {
    this.#monitor.stop();
    this.subscriptions?.stop();
  }

  /** Takes the state that a predecessor had found. */
  restore(state: ResolverState): void {
    this.state = state;
    this.#monitor.up = state !== "down";
    if (state !== "up") this.#checkNow();
  }

  /** The resolver has answered a request, after `roundTrip` milliseconds if that is known. */
  heard(roundTrip?: number): void {
    if (roundTrip !== undefined) {
      const before = this.#roundTrip ?? roundTrip;
      // The estimate rises slowly, since a few late replies say little.
      this.#roundTrip = before + (roundTrip - before) / (roundTrip < before ? 2 : 8);
    }
    this.heardAt = this.#context.host.clock.now();
    this.#unanswered = 0;
    this.#checking = false;
    this.#idleAt = undefined;
    this.#monitor.heard();
    this.#become("up");
  }

  /** A request that was sent at `sentAt` got no reply. */
  unanswered(sentAt: number): void {
    if (this.state !== "up" || this.heardAt >= sentAt) return;
    this.#become("suspect");
    this.check();
  }

  /** Finds out whether it still answers, unless that is under way. */
  check(): void {
    if (!this.#checking && this.state !== "down") this.#checkNow();
  }

  /** The way to it has changed, so a check that is under way is repeated at once. */
  recheck(): void {
    if (this.#checking || this.state === "down") this.#checkNow();
  }

  /**
   * What to do with the next request. A resolver that has answered none of very many gets only a
   * trickle, so that it is not flooded as it comes back. A request to "skip" is treated as lost.
   */
  admit(host: "busy" | "quiet"): "send" | "wait" | "skip" {
    if (host === "busy" && this.#lastSent - this.#lastEnded >= MAX_IN_FLIGHT) return "skip";
    if (this.#unanswered < UNANSWERED_WINDOW || this.#trickles[host].take(TRICKLE)) return "send";
    // The resolver may live, and only the ETRs that were asked for be dead.
    if (this.state === "up") this.#monitor.check();
    return this.#context.host.clock.now() - this.#unansweredSince < TRICKLE_WAIT ? "wait" : "skip";
  }

  /** The resolver is being asked for one more EID. */
  asked(): void {
    if (this.#unanswered++ === 0) this.#unansweredSince = this.#context.host.clock.now();
  }

  /** Returns the sequence number of a request that is leaving. */
  requestSent(): number {
    return ++this.#lastSent;
  }

  /** Request `sequence` has been answered or has timed out, so no earlier one counts as in flight. */
  requestEnded(sequence: number): void {
    this.#lastEnded = Math.max(this.#lastEnded, sequence);
  }

  #become(state: ResolverState): void {
    const before = this.state;
    this.state = state;
    if (state !== before) this.#changed(before);
  }

  #checkNow(): void {
    this.#checking = true;
    this.#idleAt = undefined;
    this.#monitor.stop();
    this.#monitor.check();
  }

  /** A connection proves that the resolver runs, but only a Map-Reply proves that requests get there. */
  get #untilKeepAlive(): number {
    if (this.heardAt === -Infinity) return 0;
    const silence = this.#context.host.clock.now() - Math.max(this.heardAt, this.spokeAt);
    return KEEP_ALIVE_INTERVAL - silence;
  }

  /** Grows with each packet and each request. */
  get #activity(): number {
    const { hits, misses, map_requests_answered, map_requests_sent, map_requests_forwarded } =
      this.#context.host.stats.counters;
    return hits + misses + map_requests_answered + map_requests_sent + map_requests_forwarded;
  }

  /** Returns false if none is due. The records of its reply are not used. */
  #keepAlive(): boolean {
    const { host } = this.#context;
    const now = host.clock.now();
    const due = this.state === "down"
      ? this.#idleAt !== this.#activity || now - this.#keepAliveAt >= IDLE_INTERVAL
      : this.#checking || this.#unanswered >= UNANSWERED_WINDOW || this.#untilKeepAlive < 1;
    if (!due) return false;
    this.#keepAliveAt = now;
    const fields = { itrRlocs: [ownAddress(host, this.settings.address)], eids: [HEALTH_EID] };
    const sequence = this.requestSent();
    const answered = (): void => {
      this.requestEnded(sequence);
      this.heard(host.clock.now() - now);
    };
    sendMapRequest(this.#context, this.settings, fields, { reason: "keep-alive", answered });
    return true;
  }
}
