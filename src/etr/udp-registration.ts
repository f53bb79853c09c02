/** Sends Map-Registers over UDP: paced, and repeated until notified (RFC 9301 section 5.7). */

import { Timer } from "../host/clock.ts";
import { type Host, jittered } from "../host/host.ts";
import { encodeMapNotify, isSignedBy, type MapNotify } from "../wire/map-register.ts";
import { isMapping, type Mapping } from "../wire/record.ts";
import type { RegisterWriter } from "./register-writer.ts";

const FIRST_RETRY = 1000;
const LAST_RETRY = 60_000;

/** Datagrams sent back to back, and the pause after them. */
const BURST = 32;
const PACE = 10;

/** A deregistration is not periodic, so it is given up once the Map-Server would time it out. */
const MAX_WITHDRAWAL_TRIES = 8;

interface Unconfirmed {
  readonly record: Mapping;
  /** The nonce that it last went out with; undefined while it waits for its turn. */
  nonce: bigint | undefined;
  tries: number;
}

export class UdpRegistration {
  readonly #host: Host;
  readonly #writer: RegisterWriter;
  /** By prefix. */
  readonly #unconfirmed = new Map<string, Unconfirmed>();
  readonly #nonces = new Set<bigint>();
  readonly #pacer: Timer;
  readonly #retry: Timer;
  #backoff = FIRST_RETRY;
  /** A Map-Register without records is due: all that a static member has to authenticate with. */
  #greeting: "due" | "sent" | undefined;

  constructor(host: Host, writer: RegisterWriter) {
    this.#host = host;
    this.#writer = writer;
    this.#pacer = new Timer(host.clock, () => this.#flush());
    this.#retry = new Timer(host.clock, () => this.#repeat());
  }

  /** Sends `record`, or else an empty Map-Register. `news` restarts the back-off. */
  send(record: Mapping | undefined, news: boolean): void {
    if (record) this.#unconfirmed.set(record.eid.key, { record, nonce: undefined, tries: 0 });
    else this.#greeting = "due";
    if (news) {
      this.#backoff = FIRST_RETRY;
      this.#retry.stop();
    }
    this.#pacer.ensure(0);
  }

  /** Stops sending. Returns the deregistrations that have not been confirmed. */
  stop(): Mapping[] {
    const records = Array.from(this.#unconfirmed.values(), ({ record }) => record);
    this.#unconfirmed.clear();
    this.#greeting = undefined;
    this.#pacer.stop();
    this.#retry.stop();
    return records.filter(({ ttl }) => ttl === 0);
  }

  /** An "answer" is to one of our Map-Registers, whose records then need no repeat. */
  takeNotify(bytes: Uint8Array, notify: MapNotify): "answer" | "unsolicited" | undefined {
    const { stats } = this.#host;
    const { key, address, port } = this.#writer.settings;
    if (!isSignedBy(key, bytes, notify)) stats.drops.bad_auth++;
    else if (this.#nonces.delete(notify.nonce)) {
      this.#greeting = undefined;
      for (const { eid } of notify.records.filter(isMapping)) {
        if (this.#unconfirmed.get(eid.key)?.nonce === notify.nonce) {
          this.#unconfirmed.delete(eid.key);
        }
      }
      return "answer";
    } else if (this.#writer.issued(notify.nonce)) stats.drops.unknown_nonce++;
    else {
      // Section 5.7: an unsolicited Map-Notify is repeated until it is acknowledged.
      const ack = encodeMapNotify({ ...notify, auth: key.blank(notify.auth.algorithm), ack: true });
      this.#host.send(key.sign(ack), address, port);
      return "unsolicited";
    }
    return undefined;
  }

  #flush(): void {
    const host = this.#host;
    const { address, port } = this.#writer.settings;
    const due: Mapping[] = [];
    for (const { record, nonce } of this.#unconfirmed.values()) {
      if (nonce === undefined) due.push(record);
    }
    const runs = this.#writer.pack(due);
    if (this.#greeting === "due") runs.unshift([]);
    this.#greeting &&= "sent";
    for (const run of runs.slice(0, BURST)) {
      host.send(this.#writer.write(run, "udp"), address, port);
      host.stats.counters.map_registers_sent++;
      this.#nonces.add(this.#writer.nonce);
      for (const { eid } of run) this.#unconfirmed.get(eid.key)!.nonce = this.#writer.nonce;
    }
    if (runs.length > BURST) this.#pacer.start(PACE);
    // The jitter lengthens the wait: the RFC wants a whole second.
    else this.#retry.ensure(2 * this.#backoff - jittered(host, this.#backoff));
  }

  #repeat(): void {
    this.#nonces.clear();
    this.#greeting &&= "due";
    for (const [key, entry] of this.#unconfirmed) {
      entry.nonce = undefined;
      const futile = entry.record.ttl === 0 && ++entry.tries >= MAX_WITHDRAWAL_TRIES;
      if (futile) this.#unconfirmed.delete(key);
    }
    const settled = this.#unconfirmed.size === 0 && !this.#greeting;
    this.#backoff = settled ? FIRST_RETRY : Math.min(2 * this.#backoff, LAST_RETRY);
    if (!settled) this.#pacer.ensure(0);
  }
}
