/** `init`: writes a starter config with a fresh key. */

import { fileProblem } from "../../io/system-error.ts";
import { parseAddress, toHex } from "../../wire/text.ts";
import { Failure, print, write } from "../output.ts";

export interface InitOptions {
  readonly rloc: string;
  readonly xtr?: string;
  readonly resolver?: string;
  readonly proxyEtr?: string;
  readonly force?: boolean;
}

export function freshKey(): string {
  return toHex(crypto.getRandomValues(new Uint8Array(32)));
}

function starterConfig(options: InitOptions): string {
  /** The lines for an address that was given, or else the same commented out, with an example. */
  const lines = (given: string | undefined, example: string, text: string): string =>
    given === undefined
      ? text.replace("@", example).replace(/^/gm, "# ")
      : text.replace("@", `${parseAddress(given)}`);
  return `# itr-agent. Every key is described in docs/configuration.md.

# This agent's own address, which must not be the xTR's.
rloc = "${parseAddress(options.rloc)}"

# Keeps a snapshot of the map-cache, for when all agents restart at once.
# state_dir = "/var/lib/itr-agent"

# Where the xTR's non-LISP traffic goes on to.
${lines(options.proxyEtr, "192.0.2.30", 'proxy_etrs = ["@"]')}

[peers]
# Every agent of the domain needs this same key.
key = "${freshKey()}"
# Peers find each other by multicast. Without multicast, list them.
# static = ["192.0.2.12"]

# The xTR that names this agent as its Map-Resolver and its Proxy-ETR.
${lines(options.xtr, "192.0.2.10", '[xtr]\naddresses = ["@"]')}

# The Map-Resolver that the xTR used before.
${lines(options.resolver, "192.0.2.1", '[[resolvers]]\naddress = "@"')}
`;
}

export function init(file: string, options: InitOptions): void {
  const text = starterConfig(options);
  if (file === "-") return write(text);
  try {
    Deno.writeTextFileSync(file, text, { createNew: !options.force, mode: 0o600 });
  } catch (error) {
    const exists = error instanceof Deno.errors.AlreadyExists;
    throw new Failure(
      exists
        ? `${file} exists already; --force replaces it`
        : `cannot write ${file}: ${fileProblem(error)}`,
    );
  }
  print(`Wrote ${file} with a fresh key. Set its addresses, then: itr-agent supervise -c ${file}`);
}
