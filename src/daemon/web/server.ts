/**
 * The HTTP listener: metrics, health, readiness and the status page. Loaded only with `[metrics]`.
 *
 * The port has no authentication, so all it serves is read-only, and `report.ts` lists all that the
 * page may know. The page is one document (`document.ts`), whose script polls that report and draws
 * it (`browser/`). `history.ts` keeps the last minutes of the counters for its plots.
 */

import { ConnectionLimiter } from "../../control/connection-limiter.ts";
import { runtimeListener, storedListener } from "../../control/connections.ts";
import { overHttp, type Page } from "../../control/http.ts";
import type { Descriptors } from "../../io/linux/descriptors.ts";
import { listenOnTcp } from "../../io/linux/listeners.ts";
import type { ChannelContext } from "../../io/sockets/batched/native-channel.ts";
import { bindError, codeOf } from "../../io/system-error.ts";
import type { Address } from "../../wire/address.ts";
import { endpoint } from "../../wire/text.ts";
import { metricsPage } from "../metrics.ts";
import { type ObservedDaemon, StatusPage } from "./status-page.ts";

export class MetricsServer {
  /** The listener's descriptor, if it is in a supervisor's store. */
  #fd: number | undefined;
  #limiter: ConnectionLimiter | undefined;
  #page: StatusPage | undefined;

  /** Throws a `SystemError`. */
  constructor({ address, port }: { address: Address; port: number }, store?: Descriptors) {
    const key = "metrics.listen";
    const samePort = store?.unclaimed.find((name) =>
      name.startsWith("metrics ") && name.endsWith(`:${port}`)
    );
    this.#fd = store?.claim(
      `metrics ${endpoint(address, port)}`,
      () =>
        listenOnTcp(key, address, port, samePort === undefined ? undefined : store.peek(samePort)),
    );
    if (store) return;
    try {
      this.#limiter = new ConnectionLimiter(
        runtimeListener(Deno.listen({ hostname: `${address}`, port })),
      );
    } catch (error) {
      throw bindError(key, address, port, codeOf(error));
    }
  }

  /** Only a stored socket needs the poller of `context`. */
  serve(daemon: ObservedDaemon, context: ChannelContext): void {
    this.#limiter ??= new ConnectionLimiter(storedListener(this.#fd!, context));
    const page = this.#page = new StatusPage(daemon, context.clock);
    this.#limiter.serve(overHttp((url, method) => pageFor(daemon, page, url, method)));
  }

  /** Leaves new clients to a successor, and gives the connected ones a moment to finish. */
  async leave(): Promise<void> {
    await this.#limiter?.leave();
  }

  close(): void {
    this.#page?.stop();
    this.#limiter?.close();
  }
}

/** The checks take any method: HAProxy, for one, asks with OPTIONS. */
async function pageFor(
  daemon: ObservedDaemon,
  page: StatusPage,
  url: string,
  method: string,
): Promise<Page> {
  const { ready, drained } = daemon.agent;
  switch (new URL(url, "http://agent").pathname) {
    case "/":
      return readOnly(method) ?? page.document();
    case "/status.json":
      return readOnly(method) ?? page.report();
    case "/metrics":
      return await metricsPage(daemon.status(), daemon.agent);
    case "/healthz":
      return [200, "ok\n"];
    case "/readyz":
      return ready ? [200, "ready\n"] : [503, drained ? "drained\n" : "not ready\n"];
    default:
      return [404, "try /, /metrics, /healthz or /readyz\n"];
  }
}

/** The refusal, if `method` needs one. */
function readOnly(method: string): Page | undefined {
  if (method === "GET" || method === "HEAD") return undefined;
  return [405, "the status page is read-only\n", undefined, { allow: "GET, HEAD" }];
}
