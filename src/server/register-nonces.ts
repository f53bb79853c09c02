/**
 * The last nonce of each ETR under each key, which `replay_protection` compares a Map-Register with
 * (RFC 9301 section 5.6).
 *
 * The RFC tells ETRs apart by their xTR-ID. But many ETRs send none, or leave it outside the MAC,
 * and a replay may come from any address. Such a message is therefore also counted under a name
 * made from its signed bytes: the sender's own locators. A replayed copy has the same name wherever
 * it comes from.
 */

import { crc32 } from "node:zlib";
import { BoundedMap } from "../host/bounded-map.ts";
import type { Checkpoint } from "../session/hand-over/checkpoints.ts";
import { decodeFile, encodeFile } from "../table/state-file.ts";
import { type StoredTable, storedTable } from "../table/stored-table.ts";
import type { Key } from "../wire/auth.ts";
import type { MapRegister } from "../wire/map-register.ts";
import type { Registrant } from "./registration.ts";
import type { Configured } from "./settings.ts";

const FORMAT = { magic: "ITRNONCE", version: 1 };
const FINGERPRINT_SIZE = 8;

const MAX_KEYS = 65_536;

/** The limit is for each key, so that no site can push out another site's nonces. */
const MAX_SENDERS = 16_384;

/** Stands for all senders that have been forgotten, with the greatest of their nonces. */
const FORGOTTEN = "*";

type Entry = [fingerprint: string, sender: string, nonce: bigint];

export class RegisterNonces {
  readonly #server: Configured;
  /** By the key's fingerprint, and by sender. The sender that was heard longest ago is first. */
  readonly #byKey = new BoundedMap<string, Map<string, bigint>>(MAX_KEYS);
  #revision = 0;

  constructor(server: Configured) {
    this.#server = server;
  }

  /** An entry is for a key's fingerprint, or else for all keys of the site with that name. */
  readonly checkpoint: Checkpoint<"register-nonces"> = {
    name: "register-nonces",
    early: true,
    revision: () => this.#revision,
    save: () =>
      Array.from(this.#entries(), ([key, sender, nonce]) => [`${key} ${sender}`, `${nonce}`]),
    restore: (saved) => {
      const sites = new Map(this.#server.settings.sites.map(({ name, keys }) => [name, keys]));
      for (const [name, nonce] of saved) {
        const [, scope, sender] = name.match(/^(.*) (.*)$/s)!;
        const keys = sites.get(scope)?.map((key) => key.fingerprint()) ??
          scope.match(/^[0-9a-f]{16}$/) ?? [];
        for (const key of keys) this.#raise(key, sender, BigInt(nonce));
      }
    },
  };

  /** docs/protocol.md gives the layout. */
  readonly stored: StoredTable = storedTable({
    name: "register-nonces.snapshot",
    format: FORMAT,
    holds: "nonces",
    loadsAtOnce: true,
    ages: false,
    longestInterval: 1000,
    counter: "nonce_snapshots_written",
    revision: () => this.#revision,
    encode: (wallTime) =>
      encodeFile(FORMAT, wallTime, [...this.#entries()], (writer, [key, sender, nonce]) => {
        writer.raw(Uint8Array.fromHex(key)).u8(sender.length).raw(new TextEncoder().encode(sender))
          .u64(nonce);
      }),
    restore: (snapshot) =>
      decodeFile(snapshot, (reader) => {
        const key = reader.take(FINGERPRINT_SIZE).toHex();
        this.#raise(key, new TextDecoder().decode(reader.take(reader.u8())), reader.u64());
        return true;
      }),
  });

  /** Whether `message`, which `key` has signed, is no replay. Its nonce then counts as used. */
  take(
    key: Key,
    bytes: Uint8Array,
    message: MapRegister,
    registrant: Registrant,
    udp: boolean,
  ): boolean {
    const { nonce, identity, auth } = message;
    const fingerprint = key.fingerprint();
    const senders = this.#byKey.get(fingerprint);
    const lastOf = (sender: string): bigint =>
      senders?.get(sender) ?? senders?.get(FORGOTTEN) ?? -1n;
    // Deployed routers repeat their nonce within a session.
    const repeats = !udp && nonce === registrant.nonce && nonce === lastOf(registrant.id);
    if (nonce <= lastOf(registrant.id) && !repeats) return false;
    if (!identity || !key.verifies(bytes, auth)) {
      const name = nameByLocators(message);
      // Two ETRs may have the same locators. Once each has been accepted under that name, the
      // nonces in their sessions may interleave.
      const passed = `${registrant.id}${name}`;
      if (nonce <= lastOf(name) && (udp || !senders?.has(passed))) return false;
      for (const each of [name, passed]) this.#raise(fingerprint, each, nonce);
    }
    this.#raise(fingerprint, registrant.id, nonce);
    registrant.nonce = nonce;
    return true;
  }

  #raise(fingerprint: string, sender: string, nonce: bigint): void {
    const senders = this.#byKey.get(fingerprint) ?? new Map<string, bigint>();
    this.#byKey.set(fingerprint, senders);
    const last = senders.get(sender) ?? -1n;
    senders.delete(sender);
    senders.set(sender, nonce > last ? nonce : last);
    this.#revision++;
    if (senders.size <= MAX_SENDERS) return;
    const [oldest, itsNonce] = senders.entries().find(([each]) => each !== FORGOTTEN)!;
    senders.delete(oldest);
    this.#raise(fingerprint, FORGOTTEN, itsNonce);
  }

  *#entries(): Generator<Entry> {
    for (const [key, senders] of this.#byKey) {
      for (const [sender, nonce] of senders) yield [key, sender, nonce];
    }
  }
}

/** A hash of the first record's locators that have the L bit, or of all if none has. */
function nameByLocators({ records: [{ locators }] }: MapRegister): string {
  const all = locators.list();
  const own = all.some(({ local }) => local) ? all.filter(({ local }) => local) : all;
  return `#${crc32(`${own.map(({ address }) => address)}`)}`;
}
