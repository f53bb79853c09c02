/** The demo's agent processes, and the folder with their configs. Nothing outlives the demo. */

import { join } from "node:path";
import { stringify } from "smol-toml";
import type { Status } from "../../../control/status.ts";
import { ownCommand } from "../../../daemon/own-command.ts";
import { sleep } from "../../../io/real-clock.ts";
import { Failure } from "../../output.ts";
import { fetchStatus } from "../status.ts";

const POLL_INTERVAL = 10;
const TIMEOUT = 30_000;
const SIGNAL_EXITS = { SIGHUP: 129, SIGINT: 130, SIGTERM: 143 } as const;

type Command = "run" | "supervise";

export class AgentProcess {
  readonly name: string;
  readonly socket: string;
  readonly #file: string;
  readonly #command: Command;
  #child: Deno.ChildProcess | undefined;
  #exited: Promise<unknown> = Promise.resolve();
  /** The last line of the process's standard error, if it has ended by itself. */
  #crash: string | undefined;

  constructor(folder: string, name: string, command: Command, config: Record<string, unknown>) {
    this.name = name;
    this.#command = command;
    this.socket = join(folder, `${name}.sock`);
    this.#file = join(folder, `${name}.toml`);
    const text = stringify({ control_socket: this.socket, ...config });
    Deno.writeTextFileSync(this.#file, text, { mode: 0o600 });
  }

  start(): void {
    const [program, ...args] = ownCommand();
    const child = this.#child = new Deno.Command(program, {
      args: [...args, this.#command, "-c", this.#file],
      env: { DENO_NO_UPDATE_CHECK: "1" },
      stdin: "null",
      stdout: "null",
      stderr: "piped",
    }).spawn();
    this.#exited = child.output().then(({ stderr }) => {
      if (this.#child !== child) return;
      this.#child = undefined;
      this.#crash = new TextDecoder().decode(stderr).trim().split("\n").findLast((line) =>
        /^\S/.test(line)
      ) ?? "";
    });
  }

  /** The signal is sent before this returns. */
  stop(): Promise<unknown> {
    try {
      // A supervisor that is killed leaves its daemon running.
      this.#child?.kill("SIGTERM");
    } catch {
      // Ctrl-C has reached the process first.
    }
    this.#child = undefined;
    return this.#exited;
  }

  /** Waits until the agent's status satisfies `condition`. */
  async until(what: string, condition: (status: Status) => unknown): Promise<Status> {
    for (
      const deadline = performance.now() + TIMEOUT;
      performance.now() < deadline;
      await sleep(POLL_INTERVAL)
    ) {
      if (this.#crash !== undefined) {
        throw new Failure(`the demo's ${this.name} has ended: ${this.#crash}`);
      }
      const status = await fetchStatus(this.socket).catch(() => undefined);
      if (status && condition(status)) return status;
    }
    throw new Failure(`the demo's ${this.name} did not ${what} in ${TIMEOUT / 1000} s`);
  }
}

export class AgentGroup {
  readonly #folder = Deno.makeTempDirSync({ prefix: "itr-agent-demo-" });
  readonly #agents: AgentProcess[] = [];

  constructor() {
    // "unload" fires on every kind of exit, including one for a closed pipe.
    addEventListener("unload", () => {
      for (const agent of this.#agents) agent.stop();
      Deno.removeSync(this.#folder, { recursive: true });
    });
    for (const [signal, code] of Object.entries(SIGNAL_EXITS)) {
      Deno.addSignalListener(signal as Deno.Signal, () => this.close().then(() => Deno.exit(code)));
    }
  }

  launch(name: string, command: Command, config: Record<string, unknown>): AgentProcess {
    const agent = new AgentProcess(this.#folder, name, command, config);
    this.#agents.push(agent);
    agent.start();
    return agent;
  }

  async close(): Promise<void> {
    await Promise.all(this.#agents.map((agent) => agent.stop()));
  }
}
