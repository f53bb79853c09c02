/**
 * A queue that several senders share fairly. Each sender has a line of its own, and the lines take
 * turns. When the queue is full, the longest line gives up an item, as in Linux's fq_codel. So one
 * busy sender delays and loses only its own items. Every operation takes constant time.
 */

/** An item's place in a queue. */
export class Place<T> {
  readonly item: T;
  readonly line: Line<T>;
  previous: Place<T> | undefined = undefined;
  next: Place<T> | undefined = undefined;

  constructor(item: T, line: Line<T>) {
    this.item = item;
    this.line = line;
  }
}

/** The lines form a ring, in the order of their turns. */
class Line<T> {
  readonly sender: number;
  size = 0;
  first: Place<T> | undefined = undefined;
  last: Place<T> | undefined = undefined;
  previous: Line<T> = this;
  next: Line<T> = this;

  constructor(sender: number) {
    this.sender = sender;
  }
}

export class FairQueue<T> {
  size = 0;
  readonly #lines = new Map<number, Line<T>>();
  #turn: Line<T> | undefined;
  /** The longest line as of the last `add` to any. A sender that keeps adding corrects it. */
  #longest: Line<T> | undefined;

  /** The item whose turn it is. */
  get first(): T | undefined {
    return this.#turn?.first?.item;
  }

  sizeOf(sender: number): number {
    return this.#lines.get(sender)?.size ?? 0;
  }

  add(sender: number, item: T): Place<T> {
    const line = this.#lines.get(sender) ?? this.#open(sender);
    const place = new Place(item, line);
    place.previous = line.last;
    if (line.last) line.last.next = place;
    else line.first = place;
    line.last = place;
    this.size++;
    if (++line.size > (this.#longest?.size ?? 0)) this.#longest = line;
    return place;
  }

  /** Takes out the item at `place`. If it was that item's turn, the next line has its turn. */
  delete(place: Place<T>): void {
    const { line, previous, next } = place;
    if (previous) previous.next = next;
    else line.first = next;
    if (next) next.previous = previous;
    else line.last = previous;
    // A dead place in V8's old generation would keep all later places alive through each scavenge.
    place.previous = place.next = undefined;
    this.size--;
    if (line === this.#turn && !previous) this.#turn = line.next;
    if (--line.size === 0) this.#close(line);
  }

  /** The item that should make room for one of `sender`: the oldest of a much longer line. */
  victimFor(sender: number): T | undefined {
    const longest = this.#longest;
    return longest && longest.size > 2 * this.sizeOf(sender) + 1 ? longest.first!.item : undefined;
  }

  /** A new line has the last turn of the round. */
  #open(sender: number): Line<T> {
    const line = new Line<T>(sender);
    const turn = this.#turn ??= line;
    [line.previous, line.next] = [turn.previous, turn];
    line.previous.next = turn.previous = line;
    this.#lines.set(sender, line);
    return line;
  }

  #close(line: Line<T>): void {
    this.#lines.delete(line.sender);
    line.previous.next = line.next;
    line.next.previous = line.previous;
    if (this.#lines.size === 0) this.#turn = undefined;
  }
}
