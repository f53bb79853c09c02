/**
 * The sending side of a hand-over. agent/state-transfer.ts is the receiving side.
 *
 * The active daemon runs a feed to its spare, and to the successor that `restart` starts. State
 * travels in two forms. A table is sent row by row: first every row, then each row that changes. A
 * slow receiver costs one bit for each row, and gets only the latest state of each. A checkpoint is
 * smaller state, which is sent whole as JSON (checkpoints.ts). That is normally within 200 ms of a
 * change, later under load, and for a `plannedOnly` one at the end. Whenever no row is waiting,
 * a "caught up" frame tells the receiver that its tables are whole.
 *
 * A planned hand-over goes like this:
 *
 * - The old daemon keeps forwarding until the successor has caught up.
 * - The old daemon then stops reading its sockets, and sends the last rows, all changed checkpoints
 *   and the "final" frame. Packets wait in the sockets, which both daemons share.
 * - The successor restores the checkpoints, starts its roles, and reads the sockets. TCP
 *   connections are not handed over, so it opens new ones.
 *
 * If the active daemon dies, the stream ends without a "final" frame. The spare starts from what it
 * has, and its ITR revalidates the map-cache, since the last changes may be missing.
 */

import { type Clock, coalesced, Timer } from "../../host/clock.ts";
import type { Channel, StreamHandler } from "../../host/host.ts";
import { NONE } from "../../table/columns.ts";
import type { TableReader } from "../../table/prefix-table.ts";
import { ChangedSlots, type Primary } from "../../table/replication.ts";
import { SLICE } from "../../table/state-file.ts";
import { NO_BYTES, Writer } from "../../wire/bytes.ts";
import { type Checkpoint, encodeCheckpoint } from "./checkpoints.ts";
import { encodeFrame, encodeGreeting, Kind } from "./format.ts";

export interface ReplicatedState {
  /** A reload may change the list of tables. */
  tables(): readonly Primary[];
  readonly checkpoints: readonly Omit<Checkpoint, "restore">[];
}

/** Writing pauses while this much waits for the receiver. */
const MAX_BACKLOG = 128 << 10;

/** Checkpoints are checked for changes this often, or less often if that takes over 1% of the time. */
const CHECKPOINT_INTERVAL = 200;
const CHECKPOINT_SHARE = 1 / 100;

export class Feed implements StreamHandler {
  readonly #clock: Clock;
  readonly #channel: Channel;
  readonly #replicated: ReplicatedState;
  readonly #onClose: () => void;
  readonly #tables = new Map<TableReader, [Primary, ChangedSlots]>();
  readonly #sent = new Map<string, { revision?: number; text: string }>();
  readonly #timer: Timer;
  readonly #pumpSoon: () => void;
  /** Something has been sent since the receiver was last told that it has caught up. */
  #behind = true;
  #onCatchUp: (() => void) | undefined;
  #open = true;

  /** `epoch` is when `clock` read 0, on the machine's monotonic clock. */
  constructor(
    clock: Clock,
    epoch: number,
    channel: Channel,
    replicated: ReplicatedState,
    onClose: () => void,
  ) {
    this.#clock = clock;
    this.#channel = channel;
    this.#replicated = replicated;
    this.#onClose = onClose;
    this.#pumpSoon = coalesced(clock, () => this.#pump());
    this.#timer = new Timer(clock, () => this.#review());
    channel.handler = this;
    channel.write(encodeGreeting(epoch));
    this.#review();
  }

  /**
   * Waits until the receiver has nearly everything, calls `halt`, which must end all changes, and
   * sends the rest.
   */
  finish(halt: () => void): void {
    this.#onCatchUp = () => {
      halt();
      this.#sendCheckpoints(true);
      while (this.#sendRows());
      this.#send(Kind.final);
      this.#stop();
    };
    this.#pumpSoon();
  }

  close(): void {
    this.#channel.abort();
    this.#stop();
  }

  /** The receiver sends nothing before the final frame, so any data ends the feed. */
  data(): void {
    this.closed();
  }

  drained(): void {
    this.#pumpSoon();
  }

  closed(): void {
    this.close();
    this.#onClose();
  }

  #stop(): void {
    this.#open = false;
    this.#timer.stop();
    for (const [, changed] of this.#tables.values()) changed.close();
  }

  #review(): void {
    const startedAt = this.#clock.now();
    const current = this.#replicated.tables();
    for (const [table, [, changed]] of this.#tables) {
      if (current.some((each) => each.table === table)) continue;
      changed.close();
      this.#tables.delete(table);
    }
    for (const primary of current.filter(({ table }) => !this.#tables.has(table))) {
      const { table } = primary;
      this.#tables.set(table, [primary, new ChangedSlots(table, this.#pumpSoon)]);
    }
    if (this.#channel.backlog <= MAX_BACKLOG) this.#sendCheckpoints(false);
    this.#pumpSoon();
    this.#timer.start(
      Math.max(CHECKPOINT_INTERVAL, (this.#clock.now() - startedAt) / CHECKPOINT_SHARE),
    );
  }

  #pump(): void {
    if (!this.#open || this.#channel.backlog > MAX_BACKLOG) return;
    const keepsUp = this.#channel.backlog === 0;
    if (this.#sendRows()) this.#pumpSoon();
    else if (keepsUp && this.#onCatchUp) this.#onCatchUp();
    else if (this.#behind) this.#send(Kind.caughtUp);
  }

  /** Sends a slice of each table, and returns whether there is more. */
  #sendRows(): boolean {
    let more = false;
    for (const [primary, changed] of this.#tables.values()) {
      if (changed.size === 0) continue;
      const writer = new Writer();
      for (let count = 0, slot; count < SLICE && (slot = changed.take()) !== NONE; count++) {
        const present = primary.table.has(slot);
        writer.u32(slot).u8(Number(present));
        if (present) primary.write(writer, slot);
      }
      this.#send(Kind.rows, primary.name, writer.finish());
      more ||= changed.size > 0;
    }
    return more;
  }

  #sendCheckpoints(last: boolean): void {
    for (const { name, plannedOnly, revision: revisionOf, save } of this.#replicated.checkpoints) {
      const [before, revision] = [this.#sent.get(name), revisionOf?.()];
      const unchanged = revision !== undefined && revision === before?.revision;
      if (!last && (plannedOnly || unchanged)) continue;
      const text = encodeCheckpoint(save());
      this.#sent.set(name, { revision, text });
      if (text !== before?.text) this.#send(Kind.checkpoint, name, new TextEncoder().encode(text));
    }
  }

  #send(kind: number, name = "", body = NO_BYTES): void {
    this.#behind = kind !== Kind.caughtUp;
    this.#channel.write(encodeFrame({ kind, name, time: this.#clock.now(), body }));
  }
}
