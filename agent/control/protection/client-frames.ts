import { STATELESS_WINDOW } from "../../abi/verdict.js";
import type { InboundFlow } from "../../linux/conntrack.js";
import { endpointsOf } from "../../wire/endpoints.js";
import { LinkHeader } from "../../wire/link.js";
import { memoryOf } from "../../wire/memory.js";
import { Header } from "../../wire/segment.js";
import { writeHeaders } from "../../wire/write-frame.js";
import type { LastAck } from "../../xdp/kernel-view.js";

// What the agent sends to the client of a stateless handshake that has made no connection.

/** For a client that has been reached before. It also satisfies a peer that checks for its neighbour (RFC 5082). */
const HOP_LIMIT = 255;
const FRAME_BYTES = 128;

export function headerFor(lastAck: LastAck, sequence: number, flags: number): Header {
  const header = new Header();
  header.start(sequence, lastAck.sequence, flags);
  header.window = STATELESS_WINDOW;
  if (lastAck.timestamps) header.options.setTimestamps(lastAck.timestamps.echo, lastAck.timestamps.value);
  return header;
}

/** Its data is that many `zeros`, which add nothing to the checksum. */
export function frameFor(
  flow: InboundFlow,
  { macs }: LastAck,
  header: Header,
  { hopLimit = HOP_LIMIT, zeros = 0 }: { hopLimit?: number; zeros?: number },
): Uint8Array {
  const link = Object.assign(new LinkHeader(), { hopLimit });
  const endpoints = endpointsOf(flow.remote, flow.remotePort, flow.local, flow.localPort);
  const frame = memoryOf(new Uint8Array(FRAME_BYTES));
  const end = writeHeaders(frame, 0, { link, endpoints }, header, zeros) + zeros;
  frame.bytes.set(macs);
  return frame.bytes.subarray(0, end);
}
