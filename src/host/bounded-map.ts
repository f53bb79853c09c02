/** A map that forgets the entry written longest ago when it is full. */
export class BoundedMap<K, V> extends Map<K, V> {
  readonly #limit: number;

  constructor(limit: number) {
    super();
    this.#limit = limit;
  }

  override set(key: K, value: V): this {
    if (!this.delete(key) && this.size >= this.#limit) this.delete(this.keys().next().value!);
    return super.set(key, value);
  }
}
