/** itr-agent: keeps a LISP router's traffic flowing while it restarts. */

import { main } from "./src/cli/main.ts";

Deno.exit(await main(Deno.args));
