/** Records in a trace. Anybody can send a huge one, which must not make a huge event. */

import { LocatorSet } from "../../wire/locators.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { type RecordRow, recordRow } from "../rows.ts";

/** On the wire: 21 IPv6 locators, or 42 IPv4 ones. */
const MAX_LOCATOR_BYTES = 512;
const MAX_TEXT = 256;

export interface ShortRecord extends RecordRow {
  /** The number of locators, where they are too long to be listed. */
  readonly unlisted?: number;
}

export function shortRecord(record: MappingRecord): ShortRecord {
  const { bytes, count } = record.locators;
  const fits = bytes.length <= MAX_LOCATOR_BYTES;
  const row = recordRow(fits ? record : { ...record, locators: LocatorSet.EMPTY });
  return { ...row, eid: shortText(row.eid), ...!fits && { action: null, unlisted: count } };
}

export function shortText(text: string): string {
  return text.length > MAX_TEXT ? `${text.slice(0, MAX_TEXT - 3)}...` : text;
}
