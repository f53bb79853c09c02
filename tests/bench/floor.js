/**
 * Prints the least seconds that a copy of COUNT scattered /32s can be expected to take: their bytes
 * cross loopback, and their addresses go into a bare trie in the order of their making. It uses
 * nothing of the product, so that it keeps its speed whatever the product does.
 */

const RECORD_SIZE = 28;
const ADDRESS_AT = 12;

/** A node is four words: its two children, its address, and how many bits of that count. */
const [ADDRESS, BITS, NODE] = [2, 3, 4];

function records(count) {
  const view = new DataView(new ArrayBuffer(count * RECORD_SIZE));
  for (let index = 0; index < count; index++) {
    view.setInt32(index * RECORD_SIZE + ADDRESS_AT, Math.imul(index, 0x9e3779b1));
  }
  return view;
}

async function copy(listener, bytes) {
  const sending = listener.accept().then(async (connection) => {
    for (let rest = bytes; rest.length > 0;) rest = rest.subarray(await connection.write(rest));
    connection.close();
  });
  using connection = await Deno.connect(listener.addr);
  const buffer = new Uint8Array(256 << 10);
  let received = 0;
  for (let size = 0; size !== null; size = await connection.read(buffer)) received += size;
  await sending;
  return received;
}

/** A path-compressed binary trie under a root of no bits, which is node 0. */
function trieOf(view, count) {
  const nodes = new Int32Array((2 * count + 1) * NODE);
  let end = NODE;
  for (let index = 0; index < count; index++) {
    const address = view.getInt32(index * RECORD_SIZE + ADDRESS_AT);
    let link = address >>> 31;
    let child = nodes[link];
    let shared = 0;
    while (
      child !== 0 && (shared = Math.clz32(nodes[child + ADDRESS] ^ address)) >= nodes[child + BITS]
    ) {
      link = child + (address << nodes[child + BITS] >>> 31);
      child = nodes[link];
    }
    if (child !== 0) {
      const side = address << shared >>> 31;
      nodes[link] = end;
      nodes[end + 1 - side] = child;
      nodes[end + ADDRESS] = address;
      nodes[end + BITS] = shared;
      link = end + side;
      end += NODE;
    }
    nodes[link] = end;
    nodes[end + ADDRESS] = address;
    nodes[end + BITS] = 32;
    end += NODE;
  }
  return nodes;
}

function leavesBelow(nodes, node) {
  if (nodes[node + BITS] === 32) return 1;
  return [nodes[node], nodes[node + 1]].reduce(
    (sum, child) => sum + (child === 0 ? 0 : leavesBelow(nodes, child)),
    0,
  );
}

const count = Number(Deno.args[0]);
const view = records(count);
using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
const start = performance.now();
const received = await copy(listener, new Uint8Array(view.buffer));
const nodes = trieOf(view, count);
const seconds = (performance.now() - start) / 1000;
if (received !== view.byteLength || leavesBelow(nodes, 0) !== count) {
  throw new Error("the floor has skipped some of its work");
}
console.log(`${seconds}`);
