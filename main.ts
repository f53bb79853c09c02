/** itr-agent: keeps a LISP router's traffic flowing while it restarts. */

import { start } from "./src/cli/start.ts";

await start();
