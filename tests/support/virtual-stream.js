/** One end of a TCP connection in a `World`: ordered, cut at random places, with a window. */

const WINDOW = 65_536;
const RETRANSMIT = 200;
const KEEP_ALIVE = 25_000;
const FIN = "closed by the other end";

export class VirtualStream {
  backlog = 0;
  handler;
  /** A reader that has stopped reading. */
  paused = false;
  other;
  #queue = [];
  #closed = false;
  #moving = false;
  #stalledAt;

  constructor(world, local, remote) {
    Object.assign(this, { world, local, remote });
    world.streams.add(this);
  }

  write(bytes) {
    if (this.#closed) return;
    this.world.onStreamBytes?.(this, bytes);
    this.backlog += bytes.length;
    this.push(bytes);
  }

  close() {
    this.#end(FIN);
  }

  abort() {
    if (!this.#closed) this.#queue = [];
    this.#end("connection reset");
  }

  outlive() {
    this.outlives = true;
  }

  /** The other end has gone. */
  fail(reason) {
    const { handler } = this;
    this.#queue = [];
    this.#end();
    handler?.closed(reason);
  }

  /** Queues bytes, the reason for a close, or a step of the handshake. */
  push(item) {
    this.#queue.push(item);
    if (!this.#moving) this.world.clock.after(this.world.latency(), () => this.#move());
    this.#moving = true;
  }

  /** What the kernel's keep-alive probes do. */
  probe() {
    if (this.world.connected(this.local, this.remote)) this.#stalledAt = undefined;
    else if (this.world.now - (this.#stalledAt ??= this.world.now) >= KEEP_ALIVE) {
      this.fail("connection timed out");
    }
  }

  #end(reason) {
    this.handler = undefined;
    if (!this.#closed && reason) this.push(reason);
    this.#closed = true;
    this.world.streams.delete(this);
  }

  #move() {
    const { world } = this;
    if (this.#queue.length === 0) return void (this.#moving = false);
    const blocked = this.other?.paused && typeof this.#queue[0] !== "string";
    if (!world.connected(this.local, this.remote) || blocked || world.random.chance(world.loss)) {
      return void world.clock.after(RETRANSMIT, () => this.#move());
    }
    for (let room = WINDOW; room > 0 && this.#queue.length > 0;) {
      const item = this.#queue.shift();
      if (typeof item === "function") item();
      else if (item === FIN && this.other?.handler?.ended) this.other.handler.ended();
      else if (typeof item === "string") this.other?.fail(item);
      else {
        const cut = world.random.chance(0.5) ? world.random.below(item.length) : 0;
        room -= item.length;
        this.backlog -= item.length;
        if (cut > 0) this.other.handler?.data(item.slice(0, cut));
        this.other.handler?.data(item.slice(cut));
        if (this.backlog === 0) this.handler?.drained?.();
      }
    }
    this.#moving = this.#queue.length > 0;
    if (this.#moving) world.clock.after(world.latency(), () => this.#move());
  }
}
