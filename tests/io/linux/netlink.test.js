/** Listings that the kernel marks as interrupted, since it changed while they were read. */

import assert from "node:assert/strict";
import { Lab, ROOT } from "../../support/lab.js";
import { nth, range } from "../../support/messages.js";
import { needs } from "../../support/needs.js";

const ADDRESSES = 1000;

/** Deletes the first address after the first read of each of the first `changes` listings. */
const program = (changes) => `
  import { execSync } from "node:child_process";
  import { libc, loadLibc } from "${ROOT}/src/io/linux/libc.ts";
  import { readAddresses } from "${ROOT}/src/io/linux/netlink/links.ts";
  loadLibc();
  const { send, read } = libc;
  let [listings, deleted] = [0, 0];
  libc.send = (...terms) => (listings++, send(...terms));
  libc.read = (...terms) => {
    const length = read(...terms);
    if (deleted < Math.min(listings, ${changes})) {
      execSync("ip address delete 10.0." + deleted++ + ".1/32 dev lo");
    }
    return length;
  };
  try {
    console.log(readAddresses().map(({ address }) => address).join(" "));
  } catch (error) {
    console.log(error.constructor.name, error.message);
  }`;

async function listWhileChanging(changes) {
  await using lab = new Lab();
  const batch = range(ADDRESSES, (index) => `address add ${nth(index, 1)}/32 dev lo\n`);
  Deno.writeTextFileSync(lab.path("batch"), batch.join(""));
  Deno.writeTextFileSync(lab.path("list.js"), program(changes));
  const deno = [Deno.execPath(), "run", "-A", "-c", `${ROOT}/deno.json`, "list.js"];
  const script = 'ip -batch batch && exec "$@"';
  const { stdout, stderr } = await lab.run(["unshare", "-n", "sh", "-c", script, "sh", ...deno]);
  return stdout.trim() || stderr;
}

const NEEDS = needs("root", "unshare", "ip");

Deno.test("an interrupted listing is repeated", NEEDS, async () => {
  const left = range(ADDRESSES, (index) => nth(index, 1)).slice(2);
  assert.deepEqual((await listWhileChanging(2)).split(" "), left);
});

Deno.test("a listing that is always interrupted fails", NEEDS, async () => {
  assert.match(await listWhileChanging(Infinity), /^SystemError cannot list/);
});
