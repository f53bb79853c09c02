/** Options for `Deno.test` that report a skip when the machine lacks something. */

import { existsSync } from "node:fs";

const hasProgram = (name) =>
  (Deno.env.get("PATH") ?? "").split(":").some((folder) => existsSync(`${folder}/${name}`));

const SPECIAL = {
  root: () => Deno.uid() === 0 && existsSync("/dev/net/tun"),
  captures: () => Deno.env.has("LISP_CAPTURES"),
  registry: () => Deno.env.has("TEST_INSTALL"),
};

/** Takes "root", "captures", "registry" and names of programs. With NO_SKIPS, a lack is an error. */
export function needs(...things) {
  const missing = things.filter((thing) => !(SPECIAL[thing]?.() ?? hasProgram(thing)));
  if (missing.length > 0 && Deno.env.has("NO_SKIPS")) {
    throw new Error(`this machine lacks: ${missing.join(", ")}`);
  }
  return { ignore: missing.length > 0 };
}
