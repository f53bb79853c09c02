/**
 * A daemon under a supervisor, from its start until it is active.
 *
 * Every such daemon begins as a successor: a spare, or the candidate of a restart. It gets the
 * active daemon's sockets, running config and checkpoint from the supervisor, and opens the sockets
 * that are still missing. It then copies the active daemon's tables over a direct stream, the feed,
 * and follows their changes. All that time it reads no packets and sends none.
 *
 * In a planned hand-over, the active daemon stops reading and ends the feed; the successor starts,
 * and writes one byte back to say so. After a crash, the supervisor says "go", and the successor
 * starts with what it has. From then on it is an `ActiveDaemon` (`active.ts`).
 */

import { StateTransfer } from "../../agent/state-transfer.ts";
import { type Change, changesBetween } from "../../config/changes.ts";
import { keepFixed } from "../../config/restart-keys.ts";
import { ConfigError } from "../../config/errors.ts";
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
import { DAEMON_CHECKPOINT, type DaemonCheckpoint } from "../supervision.ts";
import { CONFIG, firstIssue, type ToDaemon } from "../supervisor/messages.ts";
import { ActiveDaemon } from "./active.ts";
import { Link, type LinkEvents, type Welcome } from "./link.ts";

/** Tells the previous daemon that this one forwards, so that it may exit. */
const TAKEN_OVER = Uint8Array.of(1);

/** Stands in for a checkpoint that this release cannot read. */
const BLANK_CHECKPOINT: DaemonCheckpoint = { drained: false, steadyBoot: -Infinity };

/** What a restart changes in the config. */
interface Edits {
  /** Null if this release cannot read the previous daemon's config. */
  readonly changes: Change[] | null;
  /** Some of the changed keys are applied only by a restart. */
  readonly restartKeys: boolean;
}

const NO_EDITS: Edits = { changes: [], restartKeys: false };

/** Resolves once the daemon is active. */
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
  if (edits.restartKeys) link.send({ type: "refitting" });
  const daemon = await Daemon.open(file, running, names, new Descriptors(welcome.descriptors));
  return await new Successor(daemon, link, welcome, edits).active.promise;
}

/** `before` is the text of the previous daemon's running config. */
function editsSince(before: string, { text, written }: RunningConfig): Edits {
  // In the usual case, a large config is not parsed twice.
  if (before === text) return NO_EDITS;
  try {
    const old = RunningConfig.replay(before).written;
    const restartKeys = keepFixed(old, written).restartNeeded.length > 0;
    return { changes: changesBetween(old, written), restartKeys };
  } catch (error) {
    if (error instanceof ConfigError) return { changes: null, restartKeys: false };
    throw error;
  }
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
  /** "taking-over" lasts from the call to start until the messages that came before it are done. */
  #state: "following" | "taking-over" = "following";
  /** Undefined for the supervisor's first daemon. */
  #checkpoint: DaemonCheckpoint | undefined;
  /** The descriptor of the running config. */
  #config: number;
  /** Resolves once the configs that the supervisor has passed on are applied. */
  #configsApplied: Promise<void> = Promise.resolve();

  constructor(daemon: Daemon, link: Link, welcome: Welcome, edits: Edits) {
    const { poller, descriptors } = daemon.batched;
    this.#daemon = daemon;
    this.#link = link;
    this.#welcome = welcome;
    this.#edits = edits;
    const newConfig = welcome.role === "candidate" || !descriptors.unclaimed.includes(CONFIG);
    this.#config = newConfig
      ? memoryFile(CONFIG, daemon.running.pieces())
      : descriptors.take(CONFIG);
    this.#feed = new NativeChannel({ poller, clock: daemon.clock });
    this.#transfer = new StateTransfer(daemon.agent, { epoch: this.#epoch, newConfig }, {
      caughtUp: () => link.send({ type: "caught-up" }),
      handedOver: () => this.#takeOver(),
      ended: (problem) => problem && link.send({ type: "unfed", problem }),
    });
    link.listen(poller, this);
    // This comes first, as the supervisor kills a promoted spare that cannot read its state.
    if (welcome.checkpoint !== undefined) this.#storeCheckpoint(welcome.checkpoint);
    link.send({ type: "prepared" });
  }

  message(message: ToDaemon, fds: number[]): void {
    switch (message.type) {
      case "memo":
        return this.#storeCheckpoint(message.memo);
      case "config":
        this.#configsApplied = this.#configsApplied.then(() => this.#applyConfig(fds[0]));
        return;
      case "feed":
        this.#feed.handler = this.#transfer;
        return this.#feed.adopt(fds[0], "addAlways");
      case "go":
        return this.#takeOver();
    }
  }

  malformed(error: SystemError): void {
    this.active.reject(error);
  }

  closed(): void {
    this.active.reject(new SystemError("the supervisor has gone"));
  }

  /** An unreadable checkpoint fails a restart, like any other state. A spare does without it. */
  #storeCheckpoint(json: unknown): void {
    const { data, error } = DAEMON_CHECKPOINT.safeParse(json);
    this.#checkpoint = data ?? BLANK_CHECKPOINT;
    if (error) this.#link.send({ type: "unfed", problem: firstIssue("checkpoint", error) });
  }

  #applyConfig(fd: number): void {
    this.#link.send({ type: "busy", on: true });
    this.#daemon.apply(RunningConfig.replay(readMemoryFile(fd), this.#daemon.running));
    libc.close(this.#config);
    this.#config = fd;
    this.#link.send({ type: "busy", on: false });
  }

  /** The previous daemon's last config and checkpoint may still wait on the link. */
  #takeOver(): void {
    if (this.#state !== "following") return;
    this.#state = "taking-over";
    Promise.resolve().then(() => {
      this.#link.catchUp();
      return this.#configsApplied;
    }).then(() => this.#start()).catch(this.active.reject);
  }

  #start(): void {
    const daemon = this.#daemon;
    if (!this.#link.open) return;
    this.#feed.readAll();
    daemon.start(this.#transfer, this.#checkpoint, () => {
      libc.dup2(this.#welcome.stderr, STDERR);
      libc.close(this.#welcome.stderr);
    });
    const active = new ActiveDaemon(daemon, this.#link, this.#epoch, this.#config);
    this.#feed.write(TAKEN_OVER);
    this.#feed.close();
    active.reportChanges(this.#edits.changes);
    this.active.resolve(active);
  }
}
