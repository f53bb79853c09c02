/** Scripted ends of a bulk connection in a `World`. */

import { describeFilter, encodeFilter } from "../../src/wire/filter.ts";
import { BulkFramer, encodeBulk, FilterCode } from "../../src/wire/map-bulk.ts";

const TYPE = 14;

/** A message from a `BulkFramer`, with its records in a list. */
export const unpacked = (message) =>
  message.reply ? { ...message, records: message.records.list() } : message;

function onMessages(stream, take) {
  const framer = new BulkFramer(TYPE, 1 << 20);
  const data = (bytes) => framer.push(bytes, (message) => take(unpacked(message)));
  stream.handler = { data, closed: () => stream.gone = true };
}

/**
 * A server that calls `script(request, reply, stream)`. It turns `+follow` down by itself, unless it
 * `seesFollow`. Returns the requests so far.
 */
export function scriptedSource(world, address, script, seesFollow = false) {
  const requests = [];
  world.station(address).accept = (stream) =>
    onMessages(stream, ({ id, filters }) => {
      const request = { id, filters: filters.map(describeFilter), at: world.now };
      if (request.filters.includes("+follow") && !seesFollow) {
        const returned = [{ code: FilterCode["FILTER-UNSUPPORTED"], filter: filters[0] }];
        const reply = { reply: true, id, more: false, result: 0, records: [], filters: returned };
        return stream.write(encodeBulk(TYPE, reply));
      }
      requests.push(request);
      script(request, (fields) => {
        const filters = Object.entries(fields.returned ?? {}).map(([text, code]) => ({
          code,
          filter: encodeFilter(text),
        }));
        stream.write(
          encodeBulk(TYPE, {
            reply: true,
            id,
            more: false,
            result: 0,
            records: [],
            filters,
            ...fields,
          }),
        );
      }, stream);
    });
  return requests;
}

export class BulkProbe {
  replies = [];

  constructor(station, to) {
    this.stream = station.connect(to);
    onMessages(this.stream, (reply) => this.replies.push(reply));
  }

  request(id, ...filters) {
    const bytes = filters.map((each) => typeof each === "string" ? encodeFilter(each) : each);
    this.stream.write(encodeBulk(TYPE, { reply: false, id, filters: bytes }));
    return this;
  }

  /** The whole answer to one request. */
  outcome(id) {
    const replies = this.replies.filter((reply) => reply.id === id);
    return {
      result: replies.at(-1)?.more === false ? replies.at(-1).result : undefined,
      eids: replies.flatMap(({ records }) => records.map(({ eid }) => `${eid}`)),
      returned: replies.flatMap(({ filters }) =>
        filters.map(({ filter, code }) => [describeFilter(filter), code])
      ),
    };
  }
}
