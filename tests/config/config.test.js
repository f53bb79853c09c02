import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { warningsOf } from "../../src/config/checks.ts";
import { readConfig } from "../../src/config/load.ts";
import { addressOf } from "../../src/config/name-lookup.ts";
import { rolesOf, settingsOf } from "../../src/config/settings.ts";
import { ConfigError } from "../../src/config/errors.ts";
import { ip } from "../support/messages.js";

const NAMES = {
  "mr.example": ["192.0.2.1", "2001:db8::1"],
  "pool.example": ["192.0.2.1", "192.0.2.2"],
};
const lookup = (name) =>
  name in NAMES ? Promise.resolve(NAMES[name]) : Promise.reject({ code: "ENOTFOUND" });

/** The config as JSON, or the message of its error. */
function outcome(contents, keyFile = "") {
  const folder = Deno.makeTempDirSync();
  try {
    const file = `${folder}/agent.toml`;
    Deno.writeFileSync(file, Buffer.from(contents));
    Deno.writeFileSync(`${folder}/key`, Buffer.from(keyFile));
    const config = readConfig(file);
    settingsOf(file, config);
    return JSON.stringify(
      { ...config, peers: config.peers && { key: "", ...config.peers } },
      (key, value) =>
        key === "key_file" ? undefined : typeof value === "bigint" ? `${value}` : value,
    );
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return error.message.replaceAll(`${folder}/`, "");
  } finally {
    Deno.removeSync(folder, { recursive: true });
  }
}

const CLEAN = `rloc = ["192.0.2.11", "2001:db8::a"] # Zürich
[peers]
key = "secret"
ready_after = "5m"
[[resolvers]]
address = "192.0.2.1"
`;
const utf16 = (text) => Buffer.from(text, "utf16le");
const utf32 = (text) =>
  new Uint8Array(Uint32Array.from(text, (each) => each.codePointAt(0)).buffer);
const withKeyFile = CLEAN.replace('key = "secret"', 'key_file = "key"');

Deno.test("a file gives the same result however it was saved", () => {
  const expected = outcome(CLEAN);
  assert.equal(JSON.parse(expected).peers.ready_after, 300_000);
  for (
    const [name, ...files] of [
      ["byte-order mark", `\ufeff${CLEAN}`],
      ["UTF-16LE", utf16(`\ufeff${CLEAN}`)],
      ["UTF-16BE", utf16(`\ufeff${CLEAN}`).swap16()],
      ["CRLF", CLEAN.replaceAll("\n", "\r\n")],
      ["CR", CLEAN.replaceAll("\n", "\r")],
      ["a code page in a comment", Buffer.from(CLEAN, "latin1")],
      [
        "upper-case, uncompressed IPv6",
        CLEAN.replace("2001:db8::a", "2001:0DB8:0:0:0000:0:0:000A"),
      ],
      [
        "stray spaces",
        CLEAN.replace("192.0.2.11", " 192.0.2.11\u00a0").replace("5m", " 5 m ").replaceAll(
          "\n",
          " \n\t",
        ),
      ],
      ["a key file", withKeyFile, "secret"],
      ["a key file with a final newline", withKeyFile, "secret\n"],
      ["a key file from Windows", withKeyFile, utf16("\ufeffsecret\r\n")],
    ]
  ) assert.equal(outcome(...files), expected, name);
});

Deno.test("what is ambiguous gets a message that names the cause", () => {
  for (
    const [message, ...files] of [
      [
        /peers\.key: has characters that are not UTF-8; save the file as UTF-8/,
        Buffer.from(CLEAN.replace("secret", "sécret"), "latin1"),
      ],
      [/agent\.toml: the file is neither UTF-8 nor UTF-16 with a byte-order mark/, utf16(CLEAN)],
      [/agent\.toml: the file is neither UTF-8/, utf32(`\ufeff${CLEAN}`)],
      [/peers\.key_file: the key is neither UTF-8/, withKeyFile, utf16("secret")],
      [/line 7, column 1: the line has the Ctrl-Z/, `${CLEAN}\x1a`],
      [/peers\.key: the key starts or ends with a space/, CLEAN.replace("secret", "secret ")],
      [/peers\.key_file: the key has several lines/, withKeyFile, "secret\nmore\n"],
      [/peers\.key_file: the key is empty/, withKeyFile, "\n"],
      [
        /peers\.key_file: key is set too/,
        withKeyFile.replace("[peers]", '[peers]\nkey = "secret"'),
        "secret",
      ],
      [
        /peers\.key_file: cannot read "absent": no such file/,
        withKeyFile.replace('"key"', '"absent"'),
      ],
      [
        /line 3, column \d+: key: the line has curly quotes/,
        CLEAN.replace('"secret"', "\u201csecret\u201d"),
      ],
      [/line 3, column \d+: key: .*need double quotes/, CLEAN.replace('"secret"', "secret")],
      [
        /resolvers\[0\]\.address: "192\.0\.2" is not an IP address/,
        CLEAN.replace('"192.0.2.1"', '"192.0.2"'),
      ],
    ]
  ) {
    const text = outcome(...files);
    assert.match(text, message);
    assert.doesNotMatch(text, /(?<!shared )s.cret/);
  }
});

Deno.test("a mistake names the file, the key and the remedy", () => {
  const located = (eid, more = "") =>
    `[[database]]\neid = "${eid}"\nlocators = [{ address = "192.0.2.11" }]\n${more}\n`;
  for (
    const [lines, message] of [
      [
        located("198.51.100.7/24"),
        'database[0].eid: "198.51.100.7/24" has host bits set; did you mean 198.51.100.0/24?',
      ],
      ["[peer]", "peer: unknown key; did you mean peers?"],
      [
        '[xtr]\ncolour = "red"',
        "xtr.colour: unknown key; remove it, or use one of addresses, refill",
      ],
      ["[peers]", "peers.key: is missing; set key or key_file"],
      [
        '[peers]\nkey = "k"\nready_after = 60',
        'peers.ready_after: expected a duration with its unit, in quotes, such as "30s"',
      ],
      ["[peers]\nkey = 12345", "peers.key: expected a key in quotes"],
      [
        '[resolvers]\naddress = "192.0.2.1"',
        "resolvers: expected a list of tables, each with its name in [[double brackets]]",
      ],
      [
        '[[resolvers]]\naddress = "2001:db8::1"',
        "resolvers[0].address: 2001:db8::1 cannot be reached; add an IPv6 address to rloc",
      ],
      [
        '[[resolvers]]\naddress = "192.0.2.1"\nmulti_record = "yes"',
        'resolvers[0].multi_record: expected true, false or "auto"',
      ],
      [
        '[xtr]\naddresses = ["192.0.2.11"]',
        "xtr.addresses[0]: 192.0.2.11 is this agent's rloc; the agent needs an address of its own",
      ],
      [
        "control_port = 70000",
        "control_port: expected a whole number from 1 to 65535, without quotes",
      ],
      [
        located("10.0.0.0/8") + located("10.0.0.0/8"),
        "database[1].eid: 10.0.0.0/8 is listed twice; merge the entries",
      ],
      [
        located("[7]10.0.0.0/8", "instance = 8"),
        "database[0].eid: names instance 7, but instance is 8; keep one",
      ],
      [
        `[tun]\n${located("10.0.0.0/8")}${located("[7]10.1.0.0/16")}`,
        "database[1].eid: overlaps a prefix of instance 0, and one [tun] cannot tell them apart; give each its links in [[tun.instances]]",
      ],
      ...[
        ["{ id = 7 }", '[0].interfaces: list the tenant\'s links, as in ["eth1"]'],
        [
          '{ id = 7, interfaces = ["lo"] }',
          '[0].interfaces: "lo" is the machine\'s own; remove it',
        ],
        [
          '{ id = 7, interfaces = ["a"] }, { id = 7, interfaces = ["b"] }',
          "[1].id: 7 is listed twice; merge the entries",
        ],
        [
          '{ id = 7, interfaces = ["a"] }, { id = 8, interfaces = ["a"] }',
          '[1].interfaces: "a" is in tun.instances[0].interfaces too; name each link once',
        ],
        [
          '{ id = 7, interfaces = ["a"], name = "lisp0" }',
          '[0].name: "lisp0" is in tun.name too; name each link once',
        ],
        [
          '{ id = 7, interfaces = ["a"], table = 4341 }',
          "[0].table: 4341 is taken by tun.table; set another",
        ],
      ].map(([entries, message]) => [`[tun]\ninstances = [${entries}]`, `tun.instances${message}`]),
      [
        '[tun]\nname = "a-long-name"\ninstances = [{ id = 7000, interfaces = ["a"] }]',
        'tun.instances[0].name: "a-long-name-7000" is too long for a device; set a name of up to 15 letters',
      ],
      [
        `[tun]\nmtu = 1200\n${located("2001:db8::/48")}`,
        "tun.mtu: is 1200, and the database's IPv6 prefixes need 1280; raise it",
      ],
      [
        '[[server.mappings]]\neid = "10.0.0.0/8"',
        'server.mappings[0].locators: list at least one, as in [{ address = "192.0.2.11" }]',
      ],
    ]
  ) assert.equal(outcome(`rloc = "192.0.2.11"\n${lines}`), `agent.toml: ${message}`);
  assert.equal(
    outcome(""),
    'agent.toml: rloc: is missing; expected an IP address in quotes, such as "192.0.2.11"',
  );
  assert.match(
    outcome('rloc = "0.0.0.0"'),
    /^agent\.toml: rloc: "0\.0\.0\.0" is not a unicast address/,
  );
});

Deno.test("each example config is valid, with no warning but of its keys", () => {
  for (
    const [name, roles] of [
      ["sidecar", ["peer", "sidecar"]],
      ["router", ["peer", "router", "etr"]],
      ["map-server", ["server"]],
    ]
  ) {
    const file = `${import.meta.dirname}/../../config/${name}.toml`;
    const config = readConfig(file);
    settingsOf(file, config);
    const others = [...warningsOf(config)].filter((each) => !/^[\w.[\]]+\.key: /.test(each));
    assert.deepEqual([rolesOf(config), others], [roles, []]);
  }
});

Deno.test("a service address must be a second address of the agent, and nobody else's", () => {
  for (
    const [lines, message] of [
      ['service_address = "192.0.2.12"', /service_address: 192\.0\.2\.12 is the rloc too/],
      ['service_address = ["192.0.2.5", "192.0.2.5"]', /is listed twice/],
      ['service_address = "2001:db8::5"', /needs an IPv6 address in rloc/],
      [
        'service_address = "192.0.2.5"\nxtr.addresses = ["192.0.2.5"]',
        /xtr\.addresses\[0\]: .* is this agent's service_address/,
      ],
    ]
  ) assert.match(outcome(`rloc = "192.0.2.12"\n${lines}`), message);
});

Deno.test("a host name that a command is given must have one address in the family that it asks from", async () => {
  const find = (name, from = "192.0.2.11") => addressOf(name, [ip(from)], lookup).then(String);
  assert.equal(await find("mr.example"), "192.0.2.1");
  assert.equal(await find("mr.example", "2001:db8::11"), "2001:db8::1");
  await assert.rejects(find("pool.example"), /"pool\.example" has several addresses/);
  await assert.rejects(find("gone.example"), /cannot look up "gone\.example"/);
});
