/** A daemon that a supervisor has started, until it is active: it stands by, and follows another. */

import { StateTransfer } from "../../agent/state-transfer.ts";
import { ConfigError } from "../../config/text.ts";
import { Descriptors } from "../../io/linux/descriptors.ts";
import { libc, loadLibc } from "../../io/linux/libc.ts";
import { memoryFile, readMemoryFile } from "../../io/linux/memory-file.ts";
import { monotonicEpoch } from "../../io/linux/processes.ts";
import { NativeChannel } from "../../io/sockets/batched/native-channel.ts";
import { STDERR } from "../../io/standard-error.ts";
import { SystemError } from "../../io/system-error.ts";
import { Daemon } from "../daemon.ts";
import { NameService } from "../process/name-service.ts";
import { readAtStart } from "../process/names.ts";
import { RunningConfig } from "../running-config.ts";
import type { DaemonCheckpoint } from "../supervision.ts";
import { CONFIG, type ToDaemon } from "../supervisor/messages.ts";
import { ActiveDaemon } from "./active.ts";
import { type Edits, editsSince, NO_EDITS } from "./edits.ts";
import { Link, type LinkEvents, type Welcome } from "./link.ts";

/** Tells the predecessor that it may leave. */
const TAKEN = Uint8Array.of(1);

/** Resolves once the daemon is active. `supervisorAddress` is the supervisor's address. */
export async function succeed(file: string, supervisorAddress: string): Promise<ActiveDaemon> {
  const libcProblem = loadLibc();
  if (libcProblem) {
    throw new SystemError(`a supervised daemon needs Linux's C library, but ${libcProblem}`);
  }
  const link = new Link(supervisorAddress);
  const welcome = link.welcome();
  const names = new NameService();
  const before = welcome.descriptors.get(CONFIG);
  const predecessor = before === undefined ? undefined : () => readMemoryFile(before);
  // A supervisor that ran out of descriptors may hold no config, and the file is the next best.
  const running = welcome.role === "spare" && predecessor
    ? RunningConfig.replay(predecessor())
    : await readAtStart(file, names, true, predecessor);
  if (running.config.io === "portable") {
    throw new ConfigError(file, [
      'io: a supervisor cannot hold "portable" sockets; remove the key, or use run',
    ]);
  }
  const edits = welcome.role === "candidate" && predecessor
    ? editsSince(predecessor(), running)
    : NO_EDITS;
  if (edits.fixed) link.send({ type: "refitting" });
  const daemon = await Daemon.open(file, running, names, new Descriptors(welcome.descriptors));
  return await new Successor(daemon, link, welcome, edits).active.promise;
}

class Successor implements LinkEvents {
  readonly active: PromiseWithResolvers<ActiveDaemon> = Promise.withResolvers();
  readonly #daemon: Daemon;
  readonly #link: Link;
  readonly #welcome: Welcome;
  readonly #edits: Edits;
  readonly #epoch = monotonicEpoch();
  readonly #transfer: StateTransfer;
  readonly #feed: NativeChannel;
  #memo: unknown;
  /** The descriptor of the running config. */
  #config: number;
  /** The config is being read, and the start waits for that. */
  #reading: Promise<void> = Promise.resolve();
  #starting = false;
  #activeDaemon: ActiveDaemon | undefined;

  constructor(daemon: Daemon, link: Link, welcome: Welcome, edits: Edits) {
    const { poller, descriptors } = daemon.batched;
    this.#daemon = daemon;
    this.#link = link;
    this.#welcome = welcome;
    this.#edits = edits;
    this.#memo = welcome.memo;
    const newConfig = welcome.role === "candidate" || !descriptors.unclaimed.includes(CONFIG);
    this.#config = newConfig
      ? memoryFile(CONFIG, daemon.running.pieces())
      : descriptors.take(CONFIG);
    this.#feed = new NativeChannel({ poller, clock: daemon.clock });
    this.#transfer = new StateTransfer(daemon.agent, { epoch: this.#epoch, newConfig }, {
      caughtUp: () => link.send({ type: "caught-up" }),
      handedOver: () => this.#startSoon(),
      ended: (problem) => problem && link.send({ type: "unfed", problem }),
    });
    link.listen(poller, this);
    link.send({ type: "prepared" });
  }

  message(message: ToDaemon, fds: number[]): void {
    if (this.#activeDaemon) return this.#activeDaemon.message(message, fds);
    if (message.type === "memo") this.#memo = message.memo;
    else if (message.type === "config") {
      this.#reading = this.#reading.then(() => this.#read(fds[0]));
    } else if (message.type === "go") this.#startSoon();
    else if (message.type === "feed") {
      this.#feed.handler = this.#transfer;
      this.#feed.adopt(fds[0], "addAlways");
    }
  }

  closed(): void {
    if (this.#activeDaemon) this.#activeDaemon.closed();
    else this.active.reject(new SystemError("the supervisor has gone"));
  }

  #read(fd: number): void {
    this.#link.send({ type: "busy", on: true });
    this.#daemon.apply(RunningConfig.replay(readMemoryFile(fd), this.#daemon.running));
    libc.close(this.#config);
    this.#config = fd;
    this.#link.send({ type: "busy", on: false });
  }

  #startSoon(): void {
    if (this.#starting) return;
    this.#starting = true;
    Promise.resolve().then(() => {
      this.#link.catchUp();
      return this.#reading;
    }).then(() => this.#start()).catch(this.active.reject);
  }

  #start(): void {
    const daemon = this.#daemon;
    if (!this.#link.open) return;
    this.#feed.readAll();
    daemon.start(this.#transfer, this.#memo as DaemonCheckpoint | undefined, () => {
      libc.dup2(this.#welcome.stderr, STDERR);
      libc.close(this.#welcome.stderr);
    });
    this.#activeDaemon = new ActiveDaemon(daemon, this.#link, this.#epoch, this.#config);
    this.#feed.write(TAKEN);
    this.#feed.close();
    this.#activeDaemon.announce(this.#edits.changes);
    this.active.resolve(this.#activeDaemon);
  }
}
