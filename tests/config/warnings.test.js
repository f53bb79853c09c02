import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { warningsOf } from "../../src/config/checks.ts";
import { parseConfig } from "../../src/config/parsing.ts";
import { settingsOf } from "../../src/config/settings.ts";
import { ROOT } from "../support/lab.js";
import { entry, nth, range } from "../support/messages.js";

const [OWN, OTHER, SERVICE] = ["192.0.2.11", "192.0.2.1", "192.0.2.100"];
const peers = { key: "k" };
const server = { sites: [{ name: "a", key: "k", prefixes: ["10.0.0.0/8"] }] };
const at = (address, more) => [{ address, ...more }];

function warnings(tables) {
  const config = parseConfig("f", { rloc: OWN, ...tables });
  settingsOf("f", config);
  return [...warningsOf(config)];
}

Deno.test("a config that runs, but cannot work, draws one warning with a remedy", () => {
  const database = [entry("10.0.0.0/8", OWN)];
  for (
    const [tables, words] of [
      [{}, /^no role/],
      [{ resolvers: at(OTHER) }, /^no role/],
      [{ server: {} }, /^server\.sites: there is none/],
      [
        { server: { sites: [{ ...server.sites[0], replay_protection: true }] } },
        /^state_dir: is not/,
      ],
      [
        {
          server: { sites: [{ ...server.sites[0], proxy_reply: false, allowed_locators: [OWN] }] },
        },
        /^server\.sites\[0\]\.proxy_reply: false has no effect/,
      ],
      [{ peers, resolvers: at(OWN) }, /^resolvers\[0\].* own rloc, and there is no \[server\]/],
      [{ peers, service_address: SERVICE, resolvers: at(SERVICE) }, /own service_address/],
      [{ database, map_servers: at(OWN, peers) }, /^map_servers\[0\].* own rloc/],
      [{ peers: { ...peers, static: [OWN] } }, /^peers\.static: lists only/],
      [{ server: { ...server, siblings: [OWN] } }, /^server\.siblings: lists only/],
      [{ server: { ...server, siblings: [SERVICE] }, service_address: SERVICE }, /siblings\[0\]/],
      [{ peers, rloc: [OWN, "fe80::1"] }, /^rloc: fe80::1 is link-local/],
      [{ database: [entry("10.0.0.0/8", "169.254.0.1")] }, /^database\[0\].* link-local/],
      [{ peers, rloc: "127.0.0.1", resolvers: at(OTHER) }, /^rloc: .* loopback/],
      [{ peers, resolvers: [...at(OTHER), ...at(OTHER)] }, /^resolvers\[1\].* twice/],
      [{ tun: {}, database: [entry("10.0.0.0/8", OTHER)], resolvers: at(OTHER) }, /no locator/],
    ]
  ) {
    const [first, ...others] = warnings(tables);
    assert.match(`${first}`, words);
    assert.deepEqual([/; \w/.test(first), others], [true, []]);
  }
});

Deno.test("the agent's own address draws no warning where it makes sense", () => {
  for (
    const tables of [
      { server, resolvers: at(OWN) },
      { peers, resolvers: at(OWN, { port: 14_342 }) },
      { peers: { ...peers, static: [OWN, OTHER] } },
      { server: { ...server, siblings: [OWN, OTHER] } },
    ]
  ) assert.deepEqual(warnings(tables), []);
});

Deno.test("every key in the examples and the docs draws a warning, which does not repeat it", () => {
  const files = ["config", "docs"].flatMap((folder) =>
    readdirSync(`${ROOT}/${folder}`).filter((name) => /\.(toml|md)$/.test(name))
      .map((name) => `${folder}/${name}`)
  );
  const keys = new Set([...files, "README.md"].flatMap((file) =>
    Array.from(
      Deno.readTextFileSync(`${ROOT}/${file}`).matchAll(/(?<![\w-])key = "([^"$]+)"/g),
      ([, key]) => key,
    )
  ));
  assert.ok(keys.size >= 3);
  for (const key of keys) {
    const [warning] = warnings({ peers: { ...peers, accept_keys: [{ key }] } });
    assert.match(`${warning}`, /^peers\.accept_keys\[0\]\.key: is a key from the examples/, key);
    assert.ok(!warning.includes(key), key);
  }
});

Deno.test("a flaw in a thousand entries draws a bounded list", () => {
  const all = warnings({ database: range(1000, (index) => entry(`${nth(index)}/24`, "fe80::1")) });
  assert.equal(all.length, 21);
  assert.match(all[20], /^and 980 more warnings/);
});
