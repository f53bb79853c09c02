/**
 * Decides whether Map-Registers carry the r bit, which asks for a session (reliable transport
 * draft, section 5.1).
 *
 * lispers.net reads that bit as "encrypted" and drops the message, which looks just like an outage.
 * So after 2 s of silence the bit is withheld. Once the Map-Server answers, the bit is tried again
 * in an "offer": an extra Map-Register whose loss does no harm.
 */

import { Timer } from "../host/clock.ts";
import type { Host } from "../host/host.ts";
import type { Mapping } from "../wire/record.ts";
import type { RegisterWriter } from "./register-writer.ts";

/** Two tries go unanswered in this time. */
const SILENCE_TIMEOUT = 2000;

/** The first answer after a silence brings this many offers, and later answers one each. */
const FIRST_OFFERS = 3;
const OFFER_RETRY = 1000;
const OFFER_PAUSE = 40_000;

export class SessionOffer {
  /** Only offers carry the r bit. */
  withheld = false;

  readonly #host: Host;
  readonly #writer: RegisterWriter;
  readonly #timer: Timer;
  /** The nonces of the latest offers. */
  #nonces: bigint[] = [];
  /** A record that the Map-Server takes, as it was last sent. A static member has none. */
  #sample: Mapping | undefined;
  #silentSince: number | undefined;
  #offersLeft = 0;
  #logged = false;

  constructor(host: Host, writer: RegisterWriter) {
    this.#host = host;
    this.#writer = writer;
    this.#timer = new Timer(host.clock, () => this.#unanswered());
  }

  /** Map-Registers are about to be sent. Returns whether they carry the bit. */
  sending(): boolean {
    const now = this.#host.clock.now();
    if (now - (this.#silentSince ??= now) >= SILENCE_TIMEOUT) this.withhold();
    return !this.withheld;
  }

  withhold(): void {
    this.withheld = this.#writer.settings.reliable;
    this.#offersLeft = FIRST_OFFERS;
    this.#timer.stop();
  }

  /** Keeps the sample current, so that an offer does not register an outdated record. */
  replace(record: Mapping): void {
    if (this.#sample?.eid.equals(record.eid)) this.#sample = record;
  }

  isOffer(nonce: bigint): boolean {
    return this.#nonces.includes(nonce);
  }

  /** The Map-Register with `nonce` is answered, and `record` is one that this confirms. */
  answered(nonce: bigint, record: Mapping | undefined): void {
    this.#silentSince = undefined;
    this.#sample = record ?? this.#sample;
    if (this.isOffer(nonce)) this.reset();
    else if (this.withheld && !this.#timer.running) this.#offer();
  }

  /** Forgets whether the Map-Server has dropped messages with the r bit. */
  reset(): void {
    this.withheld = this.#logged = false;
    this.#sample = this.#silentSince = undefined;
    this.#nonces = [];
    this.#timer.stop();
  }

  #offer(): void {
    const { address, port, reliable } = this.#writer.settings;
    if (!reliable) return this.reset();
    this.#host.send(this.#writer.write(this.#sample ? [this.#sample] : [], "udp"), address, port);
    this.#host.stats.counters.map_registers_sent++;
    this.#nonces = [...this.#nonces, this.#writer.nonce].slice(-FIRST_OFFERS);
    this.#offersLeft = Math.max(0, this.#offersLeft - 1);
    this.#timer.start(this.#offersLeft > 0 ? OFFER_RETRY : OFFER_PAUSE);
  }

  #unanswered(): void {
    if (this.#offersLeft > 0) return this.#offer();
    if (this.#logged) return;
    this.#logged = true;
    this.#host.log(
      "r_bit_withheld",
      `Map-Server ${this.#writer.settings.address} answers only Map-Registers without the r bit, ` +
        "as lispers.net does; reliable = false saves 3 s at each start",
    );
  }
}
