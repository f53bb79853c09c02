/**
 * The TCP control port, which serves all three conversations of this folder.
 *
 * - A reliable session (reliable-session.ts) carries an ETR's registrations and the RLOC
 *   membership.
 * - A bulk connection (bulk-server.ts, bulk-client.ts) copies a table, and may then follow its
 *   changes.
 * - A hand-over stream (hand-over/feed.ts) replicates tables. On this port, peers use it to share
 *   what they have advertised to xTRs.
 *
 * The acceptor limits the connections, and tells the conversations apart by their first byte. In a
 * reliable session the Map-Server speaks first, so a silent connection from an ETR that has
 * authenticated over UDP becomes a session.
 */

import { Timer } from "../host/clock.ts";
import type { Host, Stream } from "../host/host.ts";
import type { DropReason } from "../host/stats.ts";
import type { Address } from "../wire/address.ts";
import type { BulkServer } from "./bulk-server.ts";
import { FIRST_BYTE } from "./hand-over/format.ts";

/** The Map-Server's side of reliable transport. */
export interface SessionListener {
  /** Whether `address` has authenticated over UDP. */
  expects(address: Address): boolean;
  /** Sets the stream's handler. */
  accept(stream: Stream): void;
}

/** The ITR's side of the hand-over streams from peers. */
export interface SharingListener {
  /** Sets the stream's handler, or returns false. */
  accept(stream: Stream): boolean;
}

/** In a reliable session the Map-Server speaks first; a bulk client gets this long to do so. */
const FIRST_BYTE_WAIT = 100;

const SILENCE_LIMIT = 5000;

/** Connections that have sent nothing yet. Beyond this, the oldest becomes a session or is closed. */
const MAX_SILENT = 256;
const MAX_SILENT_PER_ADDRESS = 32;

/** Bulk connections. Unauthorized clients have a limit of their own, so they crowd out no other. */
const MAX_BULK = 1024;
const MAX_BULK_PER_ADDRESS = 32;
const MAX_STRANGERS = 64;

export class Acceptor {
  readonly #host: Host;
  readonly #bulk: BulkServer;
  readonly #sessions: SessionListener | undefined;
  readonly #answers: SharingListener | undefined;
  readonly #silent = new Map<Stream, Timer>();

  constructor(host: Host, bulk: BulkServer, sessions?: SessionListener, answers?: SharingListener) {
    this.#host = host;
    this.#bulk = bulk;
    this.#sessions = sessions;
    this.#answers = answers;
  }

  stop(): void {
    for (const stream of this.#silent.keys()) this.#drop(stream);
  }

  accept(stream: Stream): void {
    const { clock } = this.#host;
    const silent = [...this.#silent.keys()];
    const same = silent.filter(({ remote }) => remote.equals(stream.remote));
    if (same.length >= MAX_SILENT_PER_ADDRESS) this.#drop(same[0], "connection_limit");
    else if (silent.length >= MAX_SILENT && !this.#startSession(silent[0])) {
      this.#drop(silent[0], "connection_limit");
    }

    const deadline = clock.now() + SILENCE_LIMIT;
    const timer = new Timer(clock, () => {
      if (clock.now() >= deadline) this.#drop(stream, "connection_timeout");
      else if (!this.#startSession(stream)) timer.start(deadline - clock.now());
    });
    timer.start(FIRST_BYTE_WAIT);
    this.#silent.set(stream, timer);
    stream.handler = {
      data: (bytes) => this.#sort(stream, bytes),
      closed: () => this.#forget(stream),
    };
  }

  /** Reliable-transport types are below 256, so their first byte is 0. */
  #sort(stream: Stream, bytes: Uint8Array): void {
    if (bytes[0] === 0) {
      if (!this.#startSession(stream)) return this.#drop(stream, "untrusted_source");
    } else if (bytes[0] === FIRST_BYTE) {
      if (!this.#answers?.accept(stream)) return this.#drop(stream, "untrusted_source");
      this.#forget(stream);
    } else {
      if (!this.#hasRoomForBulk(stream.remote)) return this.#drop(stream, "connection_limit");
      this.#forget(stream);
      stream.handler = this.#bulk.accept(stream);
    }
    stream.handler!.data(bytes);
  }

  #startSession(stream: Stream): boolean {
    if (!this.#sessions?.expects(stream.remote)) return false;
    this.#forget(stream);
    this.#sessions.accept(stream);
    return true;
  }

  #hasRoomForBulk(client: Address): boolean {
    const { connections, authorize } = this.#bulk;
    const isStranger = (address: Address): boolean => typeof authorize(address) !== "object";
    const remotes = Array.from(connections, ({ stream }) => stream.remote);
    return remotes.length < MAX_BULK &&
      remotes.filter((remote) => remote.equals(client)).length < MAX_BULK_PER_ADDRESS &&
      !(isStranger(client) && remotes.filter(isStranger).length >= MAX_STRANGERS);
  }

  #forget(stream: Stream): void {
    this.#silent.get(stream)?.stop();
    this.#silent.delete(stream);
  }

  #drop(stream: Stream, reason?: DropReason): void {
    if (reason) this.#host.stats.drops[reason]++;
    this.#forget(stream);
    stream.abort();
  }
}
