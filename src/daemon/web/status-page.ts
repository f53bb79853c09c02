/** The status page's two answers: the document, and the report that its script asks for. */

import type { Agent } from "../../agent/agent.ts";
import type { Page } from "../../control/http.ts";
import { peerRows } from "../../control/itr-queries.ts";
import type { Status } from "../../control/status-fields.ts";
import type { Clock } from "../../host/clock.ts";
import { assemble, type Assembled } from "./document.ts";
import { History } from "./history.ts";
import { reportOf } from "./report.ts";

export interface ObservedDaemon {
  readonly agent: Agent;
  status(): Status;
}

/** A report is served again for this long, so that its cost does not grow with the viewers. */
const SHARED_TIME = 500;

const HEADERS = {
  "cache-control": "no-store",
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "no-referrer",
};

export class StatusPage {
  readonly #daemon: ObservedDaemon;
  readonly #clock: Clock;
  readonly #history: History;
  readonly #run = crypto.randomUUID();
  readonly #assembled: Assembled = assemble();
  #report = "";
  #reportedAt = -Infinity;

  /** Keeps the history until `stop`. */
  constructor(daemon: ObservedDaemon, clock: Clock) {
    this.#daemon = daemon;
    this.#clock = clock;
    this.#history = new History(clock, daemon.agent.host.stats);
  }

  document(): Page {
    const { html, policy } = this.#assembled;
    const headers = { ...HEADERS, "content-security-policy": policy };
    return [200, html, "text/html; charset=utf-8", headers];
  }

  report(): Page {
    const now = this.#clock.now();
    if (now - this.#reportedAt >= SHARED_TIME) {
      this.#report = JSON.stringify({
        build: this.#assembled.build,
        run: this.#run,
        ...reportOf(this.#daemon.status(), peerRows(this.#daemon.agent)),
        history: this.#history.read(),
      });
      this.#reportedAt = now;
    }
    const policy = "default-src 'none'; frame-ancestors 'none'";
    const headers = { ...HEADERS, "content-security-policy": policy };
    return [200, this.#report, "application/json", headers];
  }

  stop(): void {
    this.#history.stop();
  }
}
