/** The SMRs that are owed to one xTR: paced, and repeated until it asks again. */

import { Timer } from "../../host/clock.ts";
import type { Host } from "../../host/host.ts";
import { solicit } from "../../host/solicit.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { AdvertisedTable } from "./advertised.ts";

interface Owed {
  readonly eid: Prefix;
  tries: number;
  sentAt: number;
  settled: boolean;
}

/** The waits before the repeats. The last one only lets the request come. */
const WAITS = [1000, 3000, 6000, 1000];

/** An SMR-invoked request this soon after our SMR is its echo. An xTR may wait a second to ask. */
const ECHO_TIME = 2000;

const MAX_OWED = 262_144;
const BURST = 100;
const PACE = 20;

export class PendingSmrs {
  readonly #host: Host;
  readonly #advertised: AdvertisedTable;
  readonly #sending: (eid: Prefix, tries: number) => void;
  readonly #owed = new PrefixMap<Owed>();
  /** By the number of tries so far, each in the order of sending. */
  readonly #lines: Set<Owed>[] = [new Set(), ...WAITS.map(() => new Set<Owed>())];
  /** These are kept only to tell their echoes. */
  readonly #done = new Set<Owed>();
  readonly #timer: Timer;

  constructor(
    host: Host,
    advertised: AdvertisedTable,
    sending: (eid: Prefix, tries: number) => void,
  ) {
    this.#host = host;
    this.#advertised = advertised;
    this.#sending = sending;
    this.#timer = new Timer(host.clock, () => this.#step());
  }

  stop(): void {
    this.#timer.stop();
  }

  add(eid: Prefix): void {
    const known = this.#owed.get(eid);
    if (known && !known.settled && !this.#done.has(known)) return;
    if (known) this.#done.delete(known) || this.#lines[known.tries].delete(known);
    else if (this.#owed.size >= MAX_OWED) return void this.#host.stats.drops.table_full++;
    const owed = { eid: eid.masked(), tries: 0, sentAt: -Infinity, settled: false };
    this.#owed.set(owed.eid, owed);
    this.#lines[0].add(owed);
    this.#timer.ensure(0);
  }

  /** What the xTR has yet to ask for. */
  unsettled(): Prefix[] {
    return this.#lines.flatMap((line) => [...line]).filter(({ settled }) => !settled)
      .map(({ eid }) => eid);
  }

  /** Whether a request for `eid` follows an SMR of ours. */
  echoes(eid: Prefix): boolean {
    const since = this.#host.clock.now() - ECHO_TIME;
    return this.#around(eid).some(({ sentAt }) => sentAt > since);
  }

  /** The xTR has just been told about all of `eid`, or has asked for it. */
  settle(eid: Prefix): void {
    for (const owed of this.#around(eid)) owed.settled = true;
  }

  #around(eid: Prefix): Owed[] {
    if (this.#owed.size === 0) return [];
    const covering = this.#owed.match(eid);
    return covering ? [covering] : this.#owed.values(eid);
  }

  #step(): void {
    const host = this.#host;
    const { xtr, ownEids } = this.#advertised;
    const now = host.clock.now();
    let room = BURST;
    this.#lines.forEach((line, tries) => {
      for (const owed of line) {
        if (room === 0 || tries > 0 && now - owed.sentAt < WAITS[tries - 1]) break;
        line.delete(owed);
        if (owed.settled || tries === WAITS.length) {
          this.#done.add(owed);
          continue;
        }
        room--;
        const sent = solicit(host, xtr, owed.eid, ownEids.get(owed.eid.instance));
        host.stats.counters.xtr_smrs_sent += sent;
        owed.sentAt = now;
        this.#lines[++owed.tries].add(owed);
        this.#sending(owed.eid, tries);
      }
    });
    for (const owed of this.#done) {
      if (now - owed.sentAt < ECHO_TIME) break;
      this.#done.delete(owed);
      this.#owed.delete(owed.eid);
    }
    if (this.#owed.size > 0) this.#timer.start(PACE);
  }
}
