/** The pending SMRs of one xTR. They are paced, and repeated until the xTR asks again. */

import { Timer } from "../../host/clock.ts";
import type { Host } from "../../host/host.ts";
import { solicit } from "../../host/solicit.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { AdvertisedTable } from "./advertised.ts";

interface PendingSmr {
  readonly eid: Prefix;
  tries: number;
  sentAt: number;
  settled: boolean;
}

/** The waits before the repeats. The last one only lets the request come. */
const WAITS = [1000, 3000, 6000, 1000];

/** An SMR-invoked request this soon after our SMR is its echo. An xTR may wait a second to ask. */
const ECHO_TIME = 2000;

const MAX_PENDING = 262_144;
const BURST = 100;
const PACE = 20;

export class PendingSmrs {
  /** Changes whenever `unsettled` may have. */
  revision = 0;

  readonly #host: Host;
  readonly #advertised: AdvertisedTable;
  readonly #sending: (eid: Prefix, tries: number) => void;
  readonly #pending = new PrefixMap<PendingSmr>();
  /** By the number of tries so far, each in the order of sending. */
  readonly #lines: Set<PendingSmr>[] = [new Set(), ...WAITS.map(() => new Set<PendingSmr>())];
  /** SMRs that need no repeat, kept to recognize the requests that they cause. */
  readonly #done = new Set<PendingSmr>();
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
    const known = this.#pending.get(eid);
    if (known && !known.settled && !this.#done.has(known)) return;
    if (known) this.#done.delete(known) || this.#lines[known.tries].delete(known);
    else if (this.#pending.size >= MAX_PENDING) return void this.#host.stats.drops.table_full++;
    const smr = { eid: eid.masked(), tries: 0, sentAt: -Infinity, settled: false };
    this.#pending.set(smr.eid, smr);
    this.#lines[0].add(smr);
    this.revision++;
    this.#timer.ensure(0);
  }

  /** What the xTR has yet to ask for. */
  unsettled(): Prefix[] {
    return this.#lines.flatMap((line) => [...line]).filter(({ settled }) => !settled)
      .map(({ eid }) => eid);
  }

  /** Whether a request for `eid` follows an SMR of ours. */
  echoes(eid: Prefix): boolean {
    return this.causeOf(eid) !== undefined;
  }

  /** The prefix that we have just solicited, if a request for `eid` follows from that. */
  causeOf(eid: Prefix): Prefix | undefined {
    const since = this.#host.clock.now() - ECHO_TIME;
    return this.#around(eid).find(({ sentAt }) => sentAt > since)?.eid;
  }

  /** The xTR has just been told about all of `eid`, or has asked for it. */
  settle(eid: Prefix): void {
    for (const smr of this.#around(eid)) {
      smr.settled = true;
      this.revision++;
    }
  }

  #around(eid: Prefix): PendingSmr[] {
    if (this.#pending.size === 0) return [];
    const covering = this.#pending.match(eid);
    return covering ? [covering] : this.#pending.values(eid);
  }

  #step(): void {
    const host = this.#host;
    const { xtr, ownEids } = this.#advertised;
    const now = host.clock.now();
    let room = BURST;
    this.#lines.forEach((line, tries) => {
      for (const smr of line) {
        if (room === 0 || tries > 0 && now - smr.sentAt < WAITS[tries - 1]) break;
        line.delete(smr);
        if (smr.settled || tries === WAITS.length) {
          this.#done.add(smr);
          this.revision++;
          continue;
        }
        room--;
        const sent = solicit(host, xtr, smr.eid, ownEids.get(smr.eid.instance));
        host.stats.counters.xtr_smrs_sent += sent;
        smr.sentAt = now;
        this.#lines[++smr.tries].add(smr);
        this.#sending(smr.eid, tries);
      }
    });
    for (const smr of this.#done) {
      if (now - smr.sentAt < ECHO_TIME) break;
      this.#done.delete(smr);
      this.#pending.delete(smr.eid);
    }
    if (this.#pending.size > 0) this.#timer.start(PACE);
  }
}
