import { FlowKey } from "../abi/verdict.js";
import type { Stream } from "../tcp/stream/stream.js";
import { ADDRESS_BYTES } from "../wire/address.js";
import { memoryOf } from "../wire/memory.js";
import type { ProxyService } from "./service.js";

/** Writes a PROXY protocol header at the start of `into`, and returns its length. */
export type HeaderWriter = (stream: Stream, into: Buffer) => number;

/** Signature, then version 2 with the command PROXY. */
const V2_PREAMBLE = Buffer.from("\r\n\r\n\0\r\nQUIT\n\x21", "latin1");
const V2_FIXED_BYTES = 16;
const TCP_OVER_IPV4 = 0x11;
const TCP_OVER_IPV6 = 0x21;
/** The first type of the range left to applications. Its value is the text "1", which fits `Early-Data` (RFC 8470). */
const FAST_OPENED_TLV = Uint8Array.of(0xe0, 0, 1, 0x31);

const key = memoryOf(new Uint8Array(FlowKey.size));

function writeV1(stream: Stream, into: Buffer): number {
  const { family, remoteAddress, localAddress, remotePort, localPort } = stream;
  return into.write(`PROXY TCP${family} ${remoteAddress} ${localAddress} ${remotePort} ${localPort}\r\n`, "latin1");
}

function writeV2(stream: Stream, into: Buffer): number {
  const addressBytes = stream.family === 4 ? 4 : ADDRESS_BYTES;
  const skipped = ADDRESS_BYTES - addressBytes;
  stream.writeKey(key.view, 0);
  into.set(V2_PREAMBLE);
  into[V2_PREAMBLE.length] = stream.family === 4 ? TCP_OVER_IPV4 : TCP_OVER_IPV6;
  for (let index = 0; index < addressBytes; index++) {
    into[V2_FIXED_BYTES + index] = key.bytes[FlowKey.at.remoteAddress + skipped + index];
    into[V2_FIXED_BYTES + addressBytes + index] = key.bytes[FlowKey.at.localAddress + skipped + index];
  }
  let end = into.writeUInt16BE(stream.remotePort, V2_FIXED_BYTES + 2 * addressBytes);
  end = into.writeUInt16BE(stream.localPort, end);
  if (stream.fastOpened) {
    into.set(FAST_OPENED_TLV, end);
    end += FAST_OPENED_TLV.length;
  }
  into.writeUInt16BE(end - V2_FIXED_BYTES, V2_FIXED_BYTES - 2);
  return end;
}

export const headerWriters: Record<ProxyService["proxyProtocol"], HeaderWriter | undefined> = {
  off: undefined,
  v1: writeV1,
  v2: writeV2,
};
