/** Real processes and sockets, on a loopback network and in a folder of the test's own. */

import { randomInt } from "node:crypto";
import { connect } from "node:net";
import { constants, getPriority, setPriority } from "node:os";
import { stringify } from "smol-toml";
import { openClient } from "../../src/cli/client.ts";
import { queryAll } from "../../src/control/client.ts";
import { sleep } from "../../src/io/real-clock.ts";
import { DATA_PORT } from "../../src/wire/types.ts";
import { dataPacket, idOf, ip, range } from "./messages.js";

export const ROOT = new URL("../..", import.meta.url).pathname.replace(/\/$/, "");

/**
 * The words that run the program. The whole suite starts it over a thousand times, so `deno task
 * test` bundles the sources first and sets TEST_BUNDLE, which saves a third of each start. Without
 * that variable, and in the tests of the launcher, it runs from the sources.
 */
export const ITR_AGENT = Deno.env.has("TEST_BUNDLE")
  ? [Deno.execPath(), "run", "-A", "--no-config", `${ROOT}/dist/test/itr-agent.js`]
  : [Deno.execPath(), "run", "-A", `${ROOT}/main.ts`];

export { sleep };

/** A probe may cost a query or a process, so the pause grows from 20 to 200 ms as a wait goes on. */
const pauseAfter = (waited) => Math.min(Math.max(waited / 10, 20), 200);

/**
 * Polls until `probe` gives something, and returns that. The limit only ends a test that hangs. To
 * catch a state that passes quickly, give the pause between probes as `step`.
 */
export async function eventually(probe, limit = 30_000, step) {
  for (const startedAt = performance.now();;) {
    const value = await probe();
    if (value) return value;
    const waited = performance.now() - startedAt;
    if (waited > limit) throw new Error(`not within ${limit} ms: ${probe}`);
    await sleep(Math.min(step ?? pauseAfter(waited), limit - waited));
  }
}

export class Process {
  stdout = "";
  stderr = "";
  /** Undefined while it runs. */
  code;
  #onOutput = new Set();

  constructor([program, ...args], options = {}) {
    const env = { NO_COLOR: "1", DENO_NO_UPDATE_CHECK: "1", ...options.env };
    this.child = new Deno.Command(program, {
      args,
      stdin: "null",
      stdout: "piped",
      stderr: "piped",
      ...options,
      env,
    }).spawn();
    const collect = async (name) => {
      if (options[name]) return;
      for await (const text of this.child[name].pipeThrough(new TextDecoderStream())) {
        this[name] += text;
        for (const listener of this.#onOutput) listener();
      }
    };
    this.exited = Promise.all([this.child.status, collect("stdout"), collect("stderr")]).then(
      ([{ code }]) => {
        this.code = code;
        return this;
      },
    );
  }

  /** Resolves as soon as its standard error has `text`, or it has ended. */
  async logged(text, limit) {
    const { promise, resolve, reject } = Promise.withResolvers();
    const check = () => this.stderr.includes(text) && resolve();
    const timer = setTimeout(
      () => reject(new Error(`no "${text}" within ${limit} ms: ${this.stderr}`)),
      limit,
    );
    this.#onOutput.add(check);
    check();
    try {
      await Promise.race([promise, this.exited]);
    } finally {
      clearTimeout(timer);
      this.#onOutput.delete(check);
    }
  }

  signal(name) {
    try {
      this.child.kill(name);
    } catch {
      // It has ended already.
    }
  }

  stop(name = "SIGKILL") {
    this.signal(name);
    return this.exited;
  }
}

export class Daemon {
  constructor(lab, name, config, { command = ITR_AGENT, supervised = false, ...options } = {}) {
    Object.assign(this, {
      lab,
      command,
      supervised,
      options,
      file: lab.path(`${name}.toml`),
      socket: lab.path(`${name}.sock`),
    });
    this.configure(config);
  }

  get log() {
    return this.process.stderr;
  }

  configure(changes) {
    this.config = { control_socket: this.socket, ...this.config, ...changes };
    [this.address] = [this.config.rloc].flat();
    Deno.writeTextFileSync(this.file, stringify(this.config), { mode: 0o600 });
  }

  spawn() {
    const words = [...this.command, this.supervised ? "supervise" : "run", "-c", this.file];
    const process = this.process = this.lab.spawn(words, this.options);
    // Its daemons would outlive SIGKILL.
    if (this.supervised) this.lab.defer(() => process.stop("SIGTERM"));
    return process;
  }

  /** Resolves as soon as its ports are open. */
  async start() {
    const process = this.spawn();
    await process.logged(" runs on ", 120_000);
    if (process.code !== undefined) throw new Error(`the daemon ended: ${process.stderr}`);
    return this;
  }

  stop(signal) {
    return this.process.stop(signal);
  }

  async reload(changes) {
    const count = () => this.log.split(/reloaded |reload failed/).length;
    const before = count();
    if (changes) this.configure(changes);
    this.process.signal("SIGHUP");
    await eventually(() => count() > before);
  }

  query(command, argument) {
    return queryAll(this.socket, command, argument);
  }

  async status() {
    return (await this.query("status"))[0];
  }

  /** Under a supervisor: the status, once a spare is ready. */
  covered(limit) {
    return this.until(({ supervisor }) => supervisor.spare, limit);
  }

  /** Under a supervisor: sends the daemon a signal, and waits for the next. */
  async replace(signal) {
    const { pid } = await this.covered();
    Deno.kill(pid, signal);
    return eventually(() =>
      this.status().then((status) => status.pid !== pid && status, () => false)
    );
  }

  /** Waits for a status that satisfies `condition`. */
  async until(condition, limit) {
    let status;
    try {
      await eventually(async () => condition(status = await this.status()), limit);
    } catch (cause) {
      throw new Error(`not reached: ${condition}\n${JSON.stringify(status)}\n${this.log}`, {
        cause,
      });
    }
    return status;
  }

  cli(...args) {
    return this.lab.cli(...args, "--socket", this.socket);
  }
}

/** The loopback networks that tests take: the /24s of 127.128.0.0/10. */
const NETWORKS = 1 << 14;
/** Each of these networks has one port from here up, all below the kernel's ephemeral ports. */
const FIRST_PORT = 16_000;

/**
 * Reserves the number of a loopback network against every other test on the machine. The lock is an
 * abstract Unix socket: any user may take one, and the kernel frees it even if the test is killed.
 */
function reserveNetwork() {
  for (;;) {
    const number = randomInt(NETWORKS);
    try {
      return {
        number,
        lock: Deno.listen({ transport: "unix", path: `\0itr-agent-test-${number}` }),
      };
    } catch (error) {
      if (!(error instanceof Deno.errors.AddrInUse)) throw error;
    }
  }
}

/**
 * Tests run side by side, so a test binds only what its lab gives it: the addresses in `net`, the
 * multicast group in `peers`, the files under `folder`, and `port` on a shared address such as ::1.
 */
export class Lab {
  folder = Deno.makeTempDirSync({ prefix: "itr-agent-test-" });
  #cleanUps = [];
  #daemons = [];

  constructor() {
    const { number, lock } = reserveNetwork();
    this.defer(() => lock.close());
    const [second, third] = [number >>> 8, number & 255];
    this.net = `127.${128 + second}.${third}`;
    this.port = FIRST_PORT + number;
    this.peers = {
      key: crypto.randomUUID(),
      group: `239.192.${second}.${third}`,
      ready_after: "0",
    };
    [this.server, this.xtr, this.a, this.b, this.c, this.etr, this.stranger] = [
      1,
      10,
      11,
      12,
      13,
      20,
      66,
    ].map((host) => `${this.net}.${host}`);
  }

  path(name) {
    return `${this.folder}/${name}`;
  }

  /** The tasks run at the end, the last one first. */
  defer(task) {
    this.#cleanUps.unshift(task);
  }

  /**
   * For a test whose verdict depends on having a processor at once. Until the test ends, it and the
   * processes that it starts from now on run before those of other tests. Linux keeps a priority
   * for each thread, and each test file has a thread of its own. Only root may raise it.
   */
  raisePriority() {
    const before = getPriority();
    try {
      setPriority(constants.priority.PRIORITY_HIGH);
      this.defer(() => setPriority(before));
    } catch {
      // The test runs at the usual priority.
    }
  }

  spawn(command, options) {
    const process = new Process(command, { cwd: this.folder, ...options });
    this.defer(() => process.stop());
    return process;
  }

  run(command, options) {
    return this.spawn(command, options).exited;
  }

  cli(...args) {
    return this.run([...ITR_AGENT, ...args]);
  }

  /** A daemon that has not been started. */
  prepare(config, options) {
    this.#daemons.push(new Daemon(this, `agent${this.#daemons.length}`, config, options));
    return this.#daemons.at(-1);
  }

  daemon(config, options) {
    return this.prepare(config, options).start();
  }

  mapServer(mappings, server) {
    return this.daemon({
      rloc: this.server,
      server: { mappings, bulk_allow: [`${this.net}.0/27`], ...server },
    });
  }

  /** The config of a sidecar that fetches in bulk from its peers only. */
  sidecar(rloc, more) {
    return {
      rloc,
      peers: this.peers,
      xtr: { addresses: [this.xtr] },
      resolvers: [{ address: this.server, bulk: false }],
      ...more,
    };
  }

  /** A UDP socket with a large buffer. */
  async udp(address, port) {
    const client = await openClient([ip(address)], undefined, port);
    this.defer(() => client[Symbol.asyncDispose]());
    const send = (to, bytes, port = 4342) => client.host.send(bytes, ip(to.address ?? to), port);
    return { port: client.host.controlPort, listeners: client.listeners, send };
  }

  tcp(from, to) {
    const socket = connect({ localAddress: from, host: to.address ?? to, port: 4342 }).on(
      "error",
      () => {},
    );
    this.defer(() => socket.destroy());
    return socket;
  }

  /** Plays the xTR and the far end. */
  async traffic() {
    const [xtr, farEnd] = [await this.udp(this.xtr), await this.udp(this.etr, DATA_PORT)];
    /** By packet number: who delivered it. */
    const arrived = new Map();
    farEnd.listeners.add((bytes, from) => arrived.set(idOf({ bytes }), `${from}`));
    let sent = 0;
    /** Sends one packet to each destination, waits for all of them, and returns who delivered. */
    const deliver = async (agent, destinations) => {
      const first = sent;
      for (const destination of destinations) {
        xtr.send(agent, dataPacket(destination, { id: sent++ }), DATA_PORT);
        if (sent % 20 === 0) await sleep(5);
      }
      await eventually(() => arrived.size >= sent, 10_000).catch(() => {
        throw new Error(`${sent - arrived.size} of ${destinations.length} packets were lost`);
      });
      return new Set(destinations.map((_, index) => arrived.get(first + index)));
    };
    /** Sends steadily during `start`, and waits for every packet that found the port open. */
    const deliverAcross = async (agent, destinations, start) => {
      const first = sent;
      const timer = setInterval(
        () =>
          xtr.send(
            agent,
            dataPacket(destinations[sent % destinations.length], { id: sent++ }),
            DATA_PORT,
          ),
        2,
      );
      const startedAt = await start().then(() => sent).catch((error) => {
        clearInterval(timer);
        throw error;
      });
      await sleep(500);
      clearInterval(timer);
      await eventually(() => {
        const earliest = Math.min(...[...arrived.keys()].filter((id) => id >= first));
        return earliest <= startedAt &&
          range(sent - earliest).every((index) => arrived.has(earliest + index));
      }, 10_000);
      for (let id = first; id < sent; id++) {
        if (!arrived.has(id)) arrived.set(id, "sent before the port opened");
      }
    };
    /** Sends 1,000 packets a second during `event`, and returns how many were lost. */
    const lostAcross = async (agent, destinations, event) => {
      const [first, startedAt] = [sent, performance.now()];
      const timer = setInterval(() => {
        for (let burst = 0; burst < 20 && sent - first < performance.now() - startedAt; burst++) {
          const destination = destinations[sent % destinations.length];
          xtr.send(agent, dataPacket(destination, { id: sent, port: sent++ % 1000 }), DATA_PORT);
        }
      }, 1);
      await sleep(100).then(event).then(() => sleep(200)).finally(() => clearInterval(timer));
      await eventually(() => arrived.size >= sent, 1500).catch(() => {});
      const lost = range(sent - first, (index) => first + index).filter((id) => !arrived.has(id));
      for (const id of lost) arrived.set(id, "lost");
      return lost.length;
    };
    return { xtr, deliver, deliverAcross, lostAcross };
  }

  async [Symbol.asyncDispose]() {
    for (const task of this.#cleanUps) await task();
    Deno.removeSync(this.folder, { recursive: true });
    const faulty = this.#daemons.find(({ process }) => process?.stderr.includes("internal error"));
    if (faulty) throw new Error(faulty.log);
  }
}
