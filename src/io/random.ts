/** Unpredictable numbers, fetched from the system in blocks. */

const pool = new Int32Array(1024);
let used = pool.length;

export function randomInt32(): number {
  if (used === pool.length) {
    crypto.getRandomValues(pool);
    used = 0;
  }
  return pool[used++];
}
