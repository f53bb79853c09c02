/** The server that `lookup` or `bulk` asks, and where from. */

import { parseHost } from "../config/fields.ts";
import { readConfig } from "../config/load.ts";
import { addressOf } from "../config/name-lookup.ts";
import { withAddresses } from "../config/names.ts";
import type { Config } from "../config/schema.ts";
import { loadLibc } from "../io/linux/libc.ts";
import { sourceFor } from "../io/linux/socket-calls.ts";
import { Address } from "../wire/address.ts";
import { parseAddress, TextError } from "../wire/text.ts";
import { CONTROL_PORT } from "../wire/types.ts";
import type { ClientOptions } from "./client.ts";

const EITHER_FAMILY = [Address.of(4, 0), Address.of(6, 0)];

/** Finds the server that `name` means, and the addresses to ask it from. */
export async function locate(
  name: string,
  options: ClientOptions,
): Promise<{ address: Address; port: number; sources: Address[]; config?: Config }> {
  // The config's host names are not looked up, so one that does not resolve does no harm.
  const config = options.config === undefined
    ? undefined
    : withAddresses(readConfig(options.config), new Map());
  const sources = options.source === undefined ? config?.rloc : [parseAddress(options.source)];
  const address = await addressOf(parseHost(name), sources ?? EITHER_FAMILY);
  const port = options.port ?? config?.control_port ?? CONTROL_PORT;
  const fitting = sources?.filter(({ family }) => family === address.family) ??
    [routedSource(address)];
  if (fitting.length === 0) {
    throw new TextError(`${address} cannot be reached from ${sources!.join(" or ")}`);
  }
  return { address, port, sources: fitting, config };
}

function routedSource(to: Address): Address {
  const obstacle = loadLibc();
  if (obstacle) {
    throw new TextError(`cannot choose a source address, since ${obstacle}; give --source`);
  }
  return sourceFor(to);
}
