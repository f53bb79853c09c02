/** Prints the seconds for a bare TCP copy of COUNT records plus bare trie inserts. */

import { PrefixTable } from "../../src/table/prefix-table.ts";
import { Prefix } from "../../src/wire/prefix.ts";
import { RECORD_SIZE, scattered } from "./recovery.js";

const count = Number(Deno.args[0]);
const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
const bytes = new Uint8Array(count * RECORD_SIZE).fill(1);
const words = Int32Array.from({ length: count }, (_, index) => scattered(index) >>> 8).sort();

const start = performance.now();
const sending = listener.accept().then(async (connection) => {
  for (let at = 0; at < bytes.length;) {
    at += await connection.write(bytes.subarray(at, at + 65_536));
  }
  connection.close();
});
const connection = await Deno.connect(listener.addr);
for (const buffer = new Uint8Array(65_536); await connection.read(buffer) !== null;);
await sending;
const table = new PrefixTable();
const prefix = new Prefix(0, 4, 24);
for (const word of words) {
  prefix.w0 = word << 8;
  table.insert(prefix);
}
console.log(`${(performance.now() - start) / 1000}`);
Deno.exit(table.size === count ? 0 : 1);
