/** itr-agent: keeps a LISP router's traffic flowing while it restarts. */

import { ignoreStraySignals } from "./src/io/signals.ts";

// The rest takes a while to load.
ignoreStraySignals(Deno.args.includes("run") || Deno.args.includes("supervise"));
const { main } = await import("./src/cli/main.ts");

Deno.exit(await main(Deno.args));
