/** itr-agent: keeps a LISP router's traffic flowing while it restarts. */

import { ignoreStraySignals } from "./src/io/signals.ts";
import { standardError } from "./src/io/standard-error.ts";

// The rest takes a while to load.
ignoreStraySignals(Deno.args.includes("run") || Deno.args.includes("supervise"));
const { main } = await import("./src/cli/main.ts");

await standardError.exit(await main(Deno.args));
