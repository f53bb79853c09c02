/** The process from its start to its exit, however the program was installed. */

import { ignoreStraySignals } from "../io/signals.ts";
import { standardError } from "../io/standard-error.ts";

export async function start(): Promise<void> {
  // The rest of the program takes a while to load, and a stray signal must not end it meanwhile.
  ignoreStraySignals(Deno.args.includes("run") || Deno.args.includes("supervise"));
  const { main } = await import("./main.ts");
  await standardError.exit(await main(Deno.args));
}
