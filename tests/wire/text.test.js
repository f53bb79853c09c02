import assert from "node:assert/strict";
import { isIPv4 } from "node:net";
import { Address6 } from "ip-address";
import { Address } from "../../src/wire/address.ts";
import { decodeFilter, describeFilter, encodeFilter } from "../../src/wire/filter.ts";
import { parseAddress, parsePrefix, TextError } from "../../src/wire/text.ts";
import { hex, utf8 } from "../support/messages.js";
import { fc, holds } from "../support/property.js";

Deno.test("IPv6 addresses print as the ip-address package prints them", async () => {
  const word = fc.oneof(fc.constantFrom(0, 0, 1, 0x10000), fc.integer());
  await holds([word, word, word, word], (...words) => {
    const address = Address.of(6, ...words);
    const bits = words.reduce((sum, each) => sum << 32n | BigInt(each >>> 0), 0n);
    assert.equal(`${address}`, Address6.fromBigInt(bits).correctForm());
    assert.ok(parseAddress(`${address}`).equals(address));
  });
});

Deno.test("text that is no prefix is refused with its remedy", () => {
  for (
    const [text, message] of [
      ["198.51.100.7/24", /host bits set; did you mean 198.51.100.0\/24\?/],
      ["10.0.0.0/33", /above 32/],
      ["010.0.0.1", /leading zero/],
      ["10.0.0", /not an IP address/],
      ["10.0.0.256", /not an IP address/],
      ["fe80::1%eth0", /not an IP address/],
      ["[4294967296]::/0", /instance ID/],
      ["", /not a prefix/],
    ]
  ) {
    assert.throws(
      () => parsePrefix(text),
      (error) => error instanceof TextError && message.test(error.message),
      text,
    );
  }
});

Deno.test("filters are read in every form that is in use", () => {
  for (
    const [texts, expected] of [
      [["0", "", "\0"], { kind: "any" }],
      [["::ffff:198.51.100.0/120", "198.51.100.0/24"], {
        kind: "prefix",
        prefix: parsePrefix("198.51.100.0/24"),
      }],
      [["[7]2001:db8::/32"], { kind: "prefix", prefix: parsePrefix("[7]2001:db8::/32") }],
      [["AS64496", "64496"], { kind: "as", number: 64496 }],
      [["zürich"], { kind: "name", name: "zürich" }],
    ]
  ) for (const text of texts) assert.deepEqual(decodeFilter(utf8(text)), expected);
  for (const bytes of [hex("ff"), utf8("10.0.0.0/40"), utf8("AS4294967296")]) {
    assert.equal(decodeFilter(bytes).kind, "bad");
  }
  assert.deepEqual(encodeFilter("[7]198.51.100.0/24"), utf8("[7]::ffff:198.51.100.0/120"));
});

Deno.test("text from the wire cannot hold control characters", () => {
  assert.equal(describeFilter(utf8("a\x1b[2J\n\u009b\u202e")), "a\\u{1b}[2J\\u{a}\\u{9b}\\u{202e}");
});

Deno.test("IPv4 addresses are those that Node takes, as addresses and in prefixes", async () => {
  const octet = fc.oneof(
    fc.nat(260).map(String),
    fc.constantFrom("", "0", "00", "01", "1e1", "-1"),
  );
  await holds([fc.array(octet, { minLength: 3, maxLength: 5 })], (octets) => {
    const text = octets.join(".");
    for (const parse of [parseAddress, (each) => parsePrefix(`${each}/32`).address]) {
      if (isIPv4(text)) assert.equal(`${parse(text)}`, text);
      else assert.throws(() => parse(text), TextError);
    }
  });
});
