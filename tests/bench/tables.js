/** The large tables that the benchmarks start from. */

import { Stats } from "../../src/host/stats.ts";
import { MapCache } from "../../src/itr/cache/map-cache.ts";
import { Origin } from "../../src/itr/cache/states.ts";
import { Address } from "../../src/wire/address.ts";
import { Prefix } from "../../src/wire/prefix.ts";
import { mapping } from "../../src/wire/record.ts";
import { copyInto } from "../support/cache.js";
import { range, record } from "../support/messages.js";
import { VirtualClock } from "../support/virtual-clock.js";

const LOCATOR_SETS = 10_000;

/** The `index`th of the /32s that lie all over the address space, as in the floor. */
export const scattered = (index) => new Prefix(0, 4, 32, Math.imul(index, 0x9e3779b1));

/** The one that leads to the lab's far end. */
export const KNOWN = `${scattered(1).address}`;

/** Writes a snapshot into `folder`, of the `count` records that `recordOf` gives. */
export function writeSnapshot(folder, count, recordOf) {
  const host = { clock: new VirtualClock(), stats: new Stats() };
  const owner = new MapCache(host, { maxEntries: count, staleFor: 0 });
  const copy = owner.openImport({ origin: Origin.peer });
  for (let first = 0; first < count; first += 1000) {
    copyInto(owner, copy, range(Math.min(1000, count - first), (index) => recordOf(first + index)));
  }
  Deno.mkdirSync(folder, { recursive: true });
  using file = Deno.createSync(`${folder}/map-cache.snapshot`);
  for (const piece of owner.stored.file.encode(Date.now())) file.writeSync(piece);
}

/** A ready peer with `count` scattered mappings, `KNOWN` among them. */
export async function warmPeer(lab, count, options) {
  const known = record("::/0", lab.etr).locators;
  const sets = range(LOCATOR_SETS, (index) => record("::/0", Address.of(4, 0x7fc80000 + index)));
  writeSnapshot(
    lab.folder,
    count,
    (index) =>
      mapping(scattered(index), 1440, index === 1 ? known : sets[index % sets.length].locators),
  );
  const cache = { snapshot_interval: "1h", max_entries: Math.max(count, 2_500_000) };
  const peer = await lab.daemon(
    lab.sidecar(lab.b, { resolvers: [], state_dir: lab.folder, cache }),
    options,
  );
  await peer.until(({ counters }) => counters.snapshots_written > 0, 120_000);
  return peer;
}

/** Appends `count` scattered static mappings to a config file, as an operator's script would. */
export function appendMappings(file, count, locatorOf) {
  for (let first = 0; first < count; first += 10_000) {
    const entries = range(
      Math.min(10_000, count - first),
      (offset) =>
        `[[server.mappings]]\neid = "${scattered(first + offset)}"\n` +
        `locators = [{ address = "${locatorOf(first + offset)}" }]\n`,
    );
    Deno.writeTextFileSync(file, entries.join(""), { append: true });
  }
}

/** The ETRs of a large Map-Server, and the prefixes of each. Each is a site with a key of its own. */
export const FLEET = { etrs: 1000, prefixes: 1000 };

const fleetPrefix = (index, number, length) =>
  new Prefix(0, 4, length, (64 + index) << 18 | number << 8);

export const fleetSite = (index) => ({
  name: `site${index}`,
  key: `the key of site number ${index}`,
  prefixes: [`${fleetPrefix(index, 0, 14)}`],
});

/** Beside the loopback network `net` of a lab. */
export const fleetRloc = (net, index) =>
  `127.${192 + (index >>> 7)}.${net.split(".")[2]}.${1 + index % 128}`;

export const fleetRecord = (net, index, number) =>
  record(fleetPrefix(index, number, 24), fleetRloc(net, index), 1440);
