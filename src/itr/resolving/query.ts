/** One Map-Request in flight, and the sorting of the records that come back for it. */

import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { destinationIn } from "../../wire/source-dest.ts";

/** Records of one query that may wait for the rest of their reply. */
const MAX_BUFFERED = 4096;

/** Whether one of the two prefixes lies in the other. */
export function overlaps(a: Prefix, b: Prefix): boolean {
  return a.covers(b) || b.covers(a);
}

export class Query {
  readonly to: Address;
  readonly eids: readonly Prefix[];
  readonly sentAt: number;
  /** A reply without the M bit has come. Others may still follow it, out of order. */
  complete = false;
  /** Records that have come and have not been taken. */
  buffered: MappingRecord[] = [];
  /** The prefixes of the records that answered an EID; their more-specifics are welcome. */
  readonly #answers: Prefix[] = [];

  constructor(to: Address, eids: readonly Prefix[], sentAt: number) {
    this.to = to;
    this.eids = eids;
    this.sentAt = sentAt;
  }

  /** Returns how many of `records` found no room. */
  buffer(records: readonly MappingRecord[]): number {
    const kept = records.slice(0, MAX_BUFFERED - this.buffered.length);
    this.buffered.push(...kept);
    return records.length - kept.length;
  }

  /** Takes the buffered records that have to do with the question. The others stay. */
  takeRelated(): MappingRecord[] {
    const { buffered } = this;
    const eids = buffered.map(destinationIn);
    const direct = eids.map((eid) => this.eids.some((asked) => overlaps(asked, eid)));
    eids.forEach((eid, index) => {
      if (direct[index] && this.#answers.length < MAX_BUFFERED) this.#answers.push(eid);
    });
    const related: MappingRecord[] = [];
    this.buffered = [];
    buffered.forEach((record, index) => {
      const welcome = direct[index] || this.#answers.some((answer) => answer.covers(eids[index]));
      (welcome ? related : this.buffered).push(record);
    });
    return related;
  }
}
