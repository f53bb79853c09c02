import assert from "node:assert/strict";
import { NO_ADDRESS, readAfiList, writeAfiList } from "../../src/wire/afi.ts";
import { Reader, WireError, Writer } from "../../src/wire/bytes.ts";
import { ip } from "../support/messages.js";

const LIST = "4003" + "0000" + "0100" + "0008" + "0000" + "0001c0000201";
const read = (hex) => readAfiList(new Reader(Uint8Array.fromHex(hex))).map(String);

Deno.test("an AFI list has the layout of RFC 8060, and a plain address is a list of one", () => {
  const writer = new Writer();
  writeAfiList(writer, [NO_ADDRESS, ip("192.0.2.1")]);
  assert.equal(writer.finish().toHex(), LIST);
  assert.deepEqual(read(LIST), [`${NO_ADDRESS}`, "192.0.2.1"]);
  assert.deepEqual(read("0001c0000201"), ["192.0.2.1"]);
  assert.throws(() => read(LIST.slice(0, -2)), WireError);
});
