/**
 * The receiving side of a hand-over, and the list of what is sent. session/hand-over/feed.ts
 * describes the whole.
 *
 * Rows go into the tables of the successor's agent as they arrive, while that agent is still
 * stopped. Of each checkpoint only the latest JSON is kept. `start` then settles the tables,
 * restores the early checkpoints, starts the roles, and restores the other checkpoints. A role
 * whose tables have not arrived whole starts as it would after a restart.
 */

import type { StreamHandler } from "../host/host.ts";
import { type Checkpoint, decodeCheckpoint } from "../session/hand-over/checkpoints.ts";
import type { ReplicatedState } from "../session/hand-over/feed.ts";
import { type Frame, FrameReader, Kind } from "../session/hand-over/format.ts";
import { MAX_TABLE_SIZE, NONE } from "../table/columns.ts";
import { type Replica, SlotMap } from "../table/replication.ts";
import { Reader, WireError } from "../wire/bytes.ts";
import type { Agent, HandedOver } from "./agent.ts";

export interface TransferEvents {
  /** All that the predecessor had is here, for the first time. */
  caughtUp(): void;
  /** The predecessor has stopped reading, and all its state is here: the agent must start now. */
  handedOver(): void;
  /** The stream has ended. With a `problem`, it could not be parsed. */
  ended(problem?: string): void;
}

export interface TransferOptions {
  /** When the agent's clock read 0, on the machine's monotonic clock. */
  readonly epoch: number;
  /** The config may differ from the predecessor's, so registrations are checked against it. */
  readonly newConfig: boolean;
}

function checkpointsOf({ itr, etr, server, uplinkCheck }: Agent): Checkpoint[] {
  return [
    uplinkCheck.checkpoint,
    ...etr.checkpoints,
    ...itr?.checkpoints ?? [],
    ...server?.checkpoints ?? [],
  ];
}

export function replicatedStateOf(agent: Agent): ReplicatedState {
  return {
    tables: () => agent.tables.flatMap((table) => table.primaries()),
    checkpoints: checkpointsOf(agent),
  };
}

/** Fills an agent that has not started from a `Feed`. */
export class StateTransfer implements StreamHandler {
  /** The tables have been whole at least once. */
  whole = false;
  /** The predecessor has handed over. */
  planned = false;
  readonly newConfig: boolean;

  readonly #agent: Agent;
  readonly #epoch: number;
  readonly #events: TransferEvents;
  readonly #frames = new FrameReader();
  readonly #tables = new Map<string, [Replica | undefined, SlotMap]>();
  readonly #checkpoints = new Map<string, Uint8Array>();
  #open = true;
  #settled = false;

  constructor(agent: Agent, { epoch, newConfig }: TransferOptions, events: TransferEvents) {
    this.#agent = agent;
    this.#epoch = epoch;
    this.newConfig = newConfig;
    this.#events = events;
    agent.server?.prepare();
  }

  data(bytes: Uint8Array): void {
    const error = this.#open && this.#frames.push(bytes, (frame) => this.#take(frame));
    if (error) this.#end(error.message);
  }

  closed(): void {
    this.#end();
  }

  /**
   * Stops reading the stream, and makes the tables safe to use. State files may be loaded after
   * this.
   */
  settle(): void {
    if (this.#settled) return;
    [this.#settled, this.#open] = [true, false];
    for (const [replica] of this.#tables.values()) replica?.settle?.(this.planned);
  }

  /** Starts the agent with what has come so far, in place of `Agent.start`. */
  start(): void {
    const agent = this.#agent;
    const checkpoints = checkpointsOf(agent);
    this.settle();
    if (!this.whole) agent.itr?.expectCopy();
    this.#restore(checkpoints.filter(({ early }) => early));
    agent.start(this.roles);
    this.#restore(checkpoints.filter(({ early }) => !early));
    this.#tables.clear();
    this.#checkpoints.clear();
  }

  /** The roles whose tables have arrived whole. The predecessor may not have had all of our roles. */
  get roles(): HandedOver {
    const { itr, server } = this.#agent;
    const had = (checkpoints: Checkpoint[] = []): boolean =>
      this.whole && checkpoints.some(({ name }) => this.#checkpoints.has(name));
    return { itr: had(itr?.checkpoints), server: had(server?.checkpoints) };
  }

  get #shift(): number {
    return this.#frames.epoch! - this.#epoch;
  }

  #restore(checkpoints: readonly Checkpoint[]): void {
    const takeover = { shift: this.#shift, planned: this.planned, whole: this.whole };
    for (const checkpoint of checkpoints) {
      const body = this.#checkpoints.get(checkpoint.name);
      try {
        if (body) checkpoint.restore(decodeCheckpoint(checkpoint.name, body), takeover);
      } catch (error) {
        // The predecessor may be gone, so starting without this checkpoint does the least harm.
        this.#agent.host.log(
          "internal_error",
          `internal error: cannot take over the ${checkpoint.name}: ${error}`,
        );
      }
    }
  }

  #end(problem?: string): void {
    if (!this.#open) return;
    this.#open = false;
    this.#events.ended(problem);
  }

  /** Kinds of frames, tables and checkpoints that this release does not know are skipped. */
  #take({ kind, name, body }: Frame): void {
    if (!this.#open) return;
    if (kind === Kind.rows) this.#takeRows(name, new Reader(body));
    else if (kind === Kind.checkpoint) this.#checkpoints.set(name, Uint8Array.from(body));
    if (kind !== Kind.caughtUp && kind !== Kind.final) return;
    const first = !this.whole;
    this.whole = true;
    this.planned = kind === Kind.final;
    for (const [replica] of this.#tables.values()) replica?.caughtUp?.();
    if (first) this.#events.caughtUp();
    if (this.planned) this.#events.handedOver();
  }

  #takeRows(name: string, reader: Reader): void {
    if (!this.#tables.has(name)) this.#tables.set(name, [this.#replicaOf(name), new SlotMap()]);
    const [replica, slots] = this.#tables.get(name)!;
    while (replica && reader.remaining > 0) {
      const theirs = reader.u32();
      if (theirs > MAX_TABLE_SIZE) throw new WireError("malformed", `no table has row ${theirs}`);
      const left = slots.assign(theirs, reader.u8() ? replica.read(reader, this.#shift) : NONE);
      if (left !== NONE) replica.remove(left);
    }
  }

  #replicaOf(name: string): Replica | undefined {
    return this.#agent.tables.map((table) => table.replica(name, this.newConfig)).find(Boolean);
  }
}
