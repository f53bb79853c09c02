/**
 * Agents behind one service address are one mapping system to their xTRs. Each therefore sends the
 * others what it has told them, in the format of a hand-over, and all keep watch over all of it. So
 * none needs to know who has the address just now, which with anycast nobody can. With
 * `xtr.refill`, what an xTR has used goes the same way to every peer that serves it too.
 */

import { Backoff } from "../../host/backoff.ts";
import { Timer } from "../../host/clock.ts";
import { reportBadMessage, type Stream } from "../../host/host.ts";
import { decodeCheckpoint } from "../../session/hand-over/checkpoints.ts";
import { Feed, type ReplicatedState } from "../../session/hand-over/feed.ts";
import { type Frame, FrameReader, Kind } from "../../session/hand-over/format.ts";
import { type Address, isAmong } from "../../wire/address.ts";
import { Reader } from "../../wire/bytes.ts";
import type { Context } from "../cache/context.ts";
import type { Peer, PeerList } from "../peers/peer-list.ts";
import { advertisedPrimaries, readAdvertisedRow, xtrNamed } from "./advertised-storage.ts";
import type { Advertiser } from "./advertiser.ts";
import type { Refiller } from "./refill/refiller.ts";
import { usagePrimaries, usageReplica } from "./refill/usage-storage.ts";

const REVIEW_INTERVAL = 100;

/** The waits before another connection double between these. */
const FIRST_RETRY = 200;
const LAST_RETRY = 60_000;

/** A connection that has lasted this long was wanted. */
const SETTLED = 1000;

/** The checkpoints with the xTRs that the sender refills, and then with its service addresses. */
const REFILLED = "refilled";
const SERVICE = "service";

const MAX_FRAME = 1 << 20;

interface Outgoing {
  feed?: Feed;
  dueAt: number;
  readonly backoff: Backoff;
}

export class AdvertisedSharing {
  /** The peers whose answers are coming in. */
  readonly incoming: Map<Peer, Stream> = new Map();

  readonly #context: Context;
  readonly #peers: PeerList;
  readonly #advertiser: Advertiser;
  readonly #refiller: Refiller;
  readonly #outgoing = new Map<Peer, Outgoing>();
  readonly #timer: Timer;
  #lastRefilled = "";

  constructor(
    context: Context,
    peers: PeerList,
    advertiser: Advertiser,
    refiller: Refiller,
  ) {
    this.#context = context;
    this.#peers = peers;
    this.#advertiser = advertiser;
    this.#refiller = refiller;
    this.#timer = new Timer(context.host.clock, () => this.#review());
  }

  start(): void {
    const { host, settings } = this.#context;
    if (host.serviceAddresses.length === 0 && !settings.refill) return;
    // A reload may have given us an xTR whose rows we have so far passed over, or hung up on.
    const xtrs = `${this.#refilled}`;
    if (xtrs !== this.#lastRefilled) this.stop();
    this.#lastRefilled = xtrs;
    this.#review();
  }

  stop(): void {
    this.#timer.stop();
    for (const peer of [...this.#outgoing.keys(), ...this.incoming.keys()]) this.#forget(peer);
  }

  /** Takes a connection that starts like a hand-over. Returns false if its sender is no peer. */
  accept(stream: Stream): boolean {
    const { host } = this.#context;
    const peer = this.#peers.get(stream.remote);
    if (!peer) return false;
    const frames = new FrameReader(MAX_FRAME);
    const hangUp = (): void => {
      stream.abort();
      if (this.incoming.get(peer) === stream) this.incoming.delete(peer);
    };
    this.incoming.get(peer)?.abort();
    this.incoming.set(peer, stream);
    const outgoing = this.#outgoing.get(peer);
    let [whole, sameXtr, sameService] = [false, false, false];
    const take = (frame: Frame): void => {
      if (this.incoming.get(peer) !== stream) return;
      if (!peer.trusted) return hangUp();
      if (frame.kind === Kind.checkpoint && frame.name === REFILLED) {
        sameXtr = namesAny(decodeCheckpoint(REFILLED, frame.body), this.#refilled);
      } else if (frame.kind === Kind.checkpoint && frame.name === SERVICE) {
        sameService = namesAny(decodeCheckpoint(SERVICE, frame.body), host.serviceAddresses);
        if (!sameService && !sameXtr) hangUp();
        // The peer may be a new process, which has to hear from us too.
        else if (outgoing) outgoing.dueAt = 0;
      } else if (frame.kind === Kind.rows) {
        if (sameService) this.#takeAdvertised(frame, whole);
        this.#takeUsage(frame);
      } else if (frame.kind === Kind.caughtUp && !whole && sameService) {
        whole = true;
        this.#advertiser.recheckUnconfirmed();
      }
    };
    stream.handler = {
      data: (bytes) => {
        const error = frames.push(bytes, take);
        if (!error) return;
        reportBadMessage(host, stream.remote, error);
        hangUp();
      },
      closed: hangUp,
    };
    return true;
  }

  /** What a peer forgets is not forgotten here: it expires by itself. */
  #takeAdvertised({ name, time, body }: Frame, checks: boolean): void {
    const { cache, settings } = this.#context;
    const xtr = xtrNamed(name);
    if (!xtr || !isAmong(settings.xtrs, xtr)) return;
    for (const reader = new Reader(body); reader.remaining > 0;) {
      reader.u32();
      if (reader.u8()) {
        this.#advertiser.adopt(xtr, readAdvertisedRow(reader, cache.now() - time), checks);
      }
    }
  }

  #takeUsage({ name, time, body }: Frame): void {
    const replica = usageReplica(this.#context, this.#refiller, name);
    for (const reader = new Reader(body); replica && reader.remaining > 0;) {
      reader.u32();
      if (reader.u8()) replica.read(reader, this.#context.cache.now() - time);
    }
  }

  get #refilled(): readonly Address[] {
    const { refill, xtrs } = this.#context.settings;
    return refill ? xtrs : [];
  }

  #review(): void {
    const now = this.#context.host.clock.now();
    for (const peer of this.#outgoing.keys()) if (!peer.trusted) this.#forget(peer);
    for (const peer of this.#peers.all()) {
      if (!peer.trusted || !peer.sync) continue;
      let outgoing = this.#outgoing.get(peer);
      if (!outgoing) {
        this.#outgoing.set(
          peer,
          outgoing = { dueAt: 0, backoff: new Backoff(FIRST_RETRY, LAST_RETRY) },
        );
      }
      if (!outgoing.feed && now >= outgoing.dueAt) this.#connect(peer.sync, outgoing);
    }
    this.#timer.start(REVIEW_INTERVAL);
  }

  #connect({ address, port }: { address: Address; port: number }, outgoing: Outgoing): void {
    const { host } = this.#context;
    const openedAt = host.clock.now();
    const replicated: ReplicatedState = {
      tables: () => [
        ...host.serviceAddresses.length > 0
          ? advertisedPrimaries(this.#context, this.#advertiser)
          : [],
        ...usagePrimaries(this.#context, this.#refiller),
      ],
      checkpoints: [{ name: REFILLED, save: () => this.#refilled.map(String) }, {
        name: SERVICE,
        save: () => host.serviceAddresses.map(String),
      }],
    };
    outgoing.feed = new Feed(host.clock, 0, host.connect(address, port), replicated, () => {
      const now = host.clock.now();
      if (now - openedAt > SETTLED) outgoing.backoff.reset();
      outgoing.feed = undefined;
      outgoing.dueAt = now + outgoing.backoff.next();
    });
  }

  #forget(peer: Peer): void {
    this.#outgoing.get(peer)?.feed?.close();
    this.#outgoing.delete(peer);
    this.incoming.get(peer)?.abort();
    this.incoming.delete(peer);
  }
}

function namesAny(named: readonly string[], addresses: readonly Address[]): boolean {
  return addresses.some((each) => named.includes(`${each}`));
}
