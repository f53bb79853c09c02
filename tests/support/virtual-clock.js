/** A `Clock` whose time passes only in `run`. */
export class VirtualClock {
  time = 0;
  #heap = [];
  #order = 0;

  now() {
    return this.time;
  }

  after(delay, task) {
    const event = { at: this.time + Math.max(0, delay), order: this.#order++, task };
    const heap = this.#heap;
    let index = heap.length;
    for (let parent; index > 0 && before(event, heap[parent = index - 1 >> 1]); index = parent) {
      heap[index] = heap[parent];
    }
    heap[index] = event;
    return () => event.task = undefined;
  }

  soon(task) {
    this.after(0.01, task);
  }

  run(duration) {
    const end = this.time + duration;
    while (this.#heap.length > 0 && this.#heap[0].at <= end) {
      const { at, task } = this.#pop();
      this.time = at;
      task?.();
    }
    this.time = end;
  }

  #pop() {
    const heap = this.#heap;
    const [first] = heap;
    const last = heap.pop();
    let index = 0;
    for (let child; (child = 2 * index + 1) < heap.length; index = child) {
      if (child + 1 < heap.length && before(heap[child + 1], heap[child])) child++;
      if (!before(heap[child], last)) break;
      heap[index] = heap[child];
    }
    if (heap.length > 0) heap[index] = last;
    return first;
  }
}

function before(a, b) {
  return a.at < b.at || a.at === b.at && a.order < b.order;
}
