/** Sends an ETR a Map-Notify when another ETR registers its prefix, or a more-specific of it. */

import { type Host, randomNonce } from "../host/host.ts";
import { NONE } from "../table/columns.ts";
import type { Address } from "../wire/address.ts";
import type { Key } from "../wire/auth.ts";
import { encodeMapNotify, isSignedBy, type MapNotify, NOTIFY_WAITS } from "../wire/map-register.ts";
import type { Prefix } from "../wire/prefix.ts";
import { type Mapping, mapping } from "../wire/record.ts";
import type { Registrant } from "./registration.ts";
import type { Registry } from "./registry.ts";
import type { Sessions } from "./sessions.ts";
import type { Configured } from "./settings.ts";

const MAX_UNACKNOWLEDGED = 16_384;

/** At most this many more-specifics are checked when an ETR registers a covering prefix. */
const MAX_LISTED = 1024;

interface Unacknowledged {
  readonly nonce: bigint;
  readonly key: Key;
  cancel?(): void;
}

export class EtrNotifier {
  readonly #host: Host;
  readonly #server: Configured;
  readonly #registry: Registry;
  readonly #sessions: Sessions;
  /** By ETR and prefix. */
  readonly #unacknowledged = new Map<string, Unacknowledged>();

  constructor(host: Host, server: Configured, registry: Registry, sessions: Sessions) {
    this.#host = host;
    this.#server = server;
    this.#registry = registry;
    this.#sessions = sessions;
  }

  stop(): void {
    for (const { cancel } of this.#unacknowledged.values()) cancel?.();
  }

  /** The ETRs whose registrations make up the answer for `prefix`. */
  activeEtrs(prefix: Prefix): Registrant[] {
    const registry = this.#registry;
    return registry.answering(registry.table.find(prefix)).map((row) =>
      registry.registrantOf(row)!
    );
  }

  /** The answer for `prefix` has changed. `before` were its ETRs, and `actor` made the change. */
  changed(prefix: Prefix, before: readonly Registrant[], actor?: Registrant): void {
    const registry = this.#registry;
    const slot = registry.table.find(prefix);
    const rows = registry.rowsOf(slot);
    const shared = rows.some((row) => registry.registrantOf(row)!.id !== actor?.id);
    const parent = slot === NONE ? registry.table.match(prefix) : registry.table.parentOf(slot);
    if (!shared && parent === NONE) return;
    const record = slot === NONE ? mapping(prefix, 0) : registry.recordAt(slot);
    const activeEtrs = this.activeEtrs(prefix);
    for (const row of shared ? rows : []) {
      const registrant = registry.registrantOf(row)!;
      const isListedIn = (all: readonly Registrant[]): boolean =>
        all.some(({ id }) => id === registrant.id);
      if (registry.leaseOf(row)) this.#inSession(row, record, activeEtrs[0]);
      else if (
        registrant.signer && registrant.id !== actor?.id &&
        isListedIn(before) !== isListedIn(activeEtrs)
      ) {
        this.#overUdp(registrant, record);
      }
    }
    // ITRs that do not know this prefix send to the ETR of the covering prefix, so that ETR is told
    // too.
    const involved = new Set([...before, ...activeEtrs].map(({ id }) => id));
    for (const row of registry.rowsOf(parent)) {
      const registrant = registry.registrantOf(row)!;
      if (involved.has(registrant.id)) continue;
      if (registry.leaseOf(row)) this.#inSession(row, record, activeEtrs[0]);
      else if (registrant.signer) this.#overUdp(registrant, record);
    }
  }

  /**
   * A session has registered `row`. Its ETR is told which parts of the prefix other ETRs have,
   * since it may have missed those notifications while it had no session.
   */
  catchUp(row: number): void {
    const registry = this.#registry;
    const { table } = registry;
    const slot = registry.slotOf(row);
    if (!table.hasMoreSpecifics(slot) && registry.answering(slot).includes(row)) return;
    const { id } = registry.registrantOf(row)!;
    for (const member of table.slots(table.prefixOf(slot)).take(MAX_LISTED)) {
      if (member !== slot && table.parentOf(member) !== slot) continue;
      const activeEtrs = this.activeEtrs(table.prefixOf(member));
      if (activeEtrs.every((each) => each.address && each.id !== id)) {
        this.#inSession(row, registry.recordAt(member), activeEtrs[0]);
      }
    }
  }

  /** Whether the Map-Notify-Ack was expected. */
  takeAck(bytes: Uint8Array, ack: MapNotify, from: Address): boolean {
    const name = `${from} ${ack.records[0]?.eid}`;
    const open = this.#unacknowledged.get(name);
    if (open?.nonce !== ack.nonce || !isSignedBy(open.key, bytes, ack)) return false;
    open.cancel?.();
    return this.#unacknowledged.delete(name);
  }

  #inSession(row: number, record: Mapping, activeEtr: Registrant | undefined): void {
    const session = this.#sessions.byLease(this.#registry.leaseOf(row));
    const site = session &&
      this.#server.settings.siteByPrefix.match(this.#registry.recordOf(row).eid);
    if (site) session.notify(record, site.keys[0], activeEtr?.identity);
  }

  #overUdp({ address, service, signer, identity }: Registrant, record: Mapping): void {
    const host = this.#host;
    const { key, algorithm } = signer!;
    const name = `${address} ${record.eid}`;
    const open: Unacknowledged = { nonce: randomNonce(host), key };
    const fields = { nonce: open.nonce, auth: key.blank(algorithm), records: [record], identity };
    const message = key.sign(encodeMapNotify(fields));
    const send = (tries: number): void => {
      host.send(message, address!, host.controlPort, service);
      if (tries < NOTIFY_WAITS.length && this.#unacknowledged.get(name) === open) {
        open.cancel = host.clock.after(NOTIFY_WAITS[tries], () => send(tries + 1));
      } else this.#unacknowledged.delete(name);
    };
    this.#unacknowledged.get(name)?.cancel?.();
    this.#unacknowledged.delete(name);
    if (this.#unacknowledged.size < MAX_UNACKNOWLEDGED) this.#unacknowledged.set(name, open);
    send(0);
  }
}
