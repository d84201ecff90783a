import {
  FastOpenVerdict,
  OUR_WINDOW_SCALE,
  STATELESS_WINDOW,
  VERDICT_HAS_COOKIE,
  VERDICT_SACK,
  Verdict,
  VerdictKind,
} from "../../abi/verdict.js";
import { NO_INTERFACE } from "../../drivers/next-hop.js";
import { parseAddress } from "../../wire/address.js";
import { sumBytes } from "../../wire/checksum.js";
import { type Endpoints, endpointsOf } from "../../wire/endpoints.js";
import { readPacket, readTcp } from "../../wire/read-frame.js";
import { ACK, FIN, Header, PSH, RST, Segment, SYN } from "../../wire/segment.js";
import { addDataSum, leaveChecksum, writeHeaders } from "../../wire/write-frame.js";
import { DEVICE_MTU, type StandInDevice } from "./device.js";
import { acknowledgesApart, endingOf, openingOf, repeatsFin, requestBytesOf, usesIpv6 } from "./script.js";

const ADDRESSES = ["127.0.0.1", "::1"].map((text) => parseAddress(text) as Uint8Array);
const FIRST_PORT = 1024;
/** Few, so that new connections also meet flows in TIME-WAIT. */
export const CLIENT_PORTS = 500;
const MSS = 1460;
const COOKIES = { requested: new Uint8Array(0), valid: new Uint8Array(8) };
/** Each initial sequence number is a multiple of this, so an ACK number tells how much of the request was taken. */
const SEQUENCE_STEP = 1 << 20;

const { at } = Verdict;
const Kind = VerdictKind.code;

const requestFlags = (port: number): number => (endingOf(port) === "silent" ? ACK | FIN : ACK | PSH);

/** Made-up clients that each make one request, in the ways that real ones do, with the verdicts that XDP would add. */
export class Clients {
  begun = 0;
  /** The answers that came whole. */
  answers = 0;
  private readonly segment = new Segment();
  private readonly header = new Header();
  private readonly endpoints: Endpoints[];
  private clock = 0;

  constructor(
    private readonly device: StandInDevice,
    private readonly listener: { readonly slot: number; readonly port: number },
    private readonly partialChecksums: boolean,
  ) {
    this.endpoints = ADDRESSES.map((address) => endpointsOf(address, listener.port, address, 0));
  }

  /** Sends a new connection's first segment. */
  begin(): void {
    const { segment, header } = this;
    const port = FIRST_PORT + (this.begun % CLIENT_PORTS);
    const sequence = Math.imul(++this.begun, SEQUENCE_STEP);
    const opening = openingOf(this.begun);
    segment.endpoints.copyFrom(this.endpoints[usesIpv6(port) ? 1 : 0]);
    segment.endpoints.ports |= port;
    segment.options.timestamp = 0;
    if (opening === "synCookie") {
      const apart = acknowledgesApart(port);
      if (apart) {
        this.start(sequence + 1, ~sequence, ACK);
        this.send(Kind.cookieAck, 0);
      }
      this.start(sequence + 1, ~sequence, requestFlags(port));
      this.send(apart ? Kind.follower : Kind.cookieAck, requestBytesOf(port));
      return;
    }
    this.start(sequence, 0, SYN);
    header.options.mss = MSS;
    header.options.sackPermitted = true;
    header.options.windowScale = OUR_WINDOW_SCALE;
    if (opening !== "none") header.options.setFastOpen(COOKIES[opening], false);
    this.send(Kind.syn, opening === "valid" ? requestBytesOf(port) : 0, FastOpenVerdict.code[opening]);
  }

  onFrame(offset: number, length: number): void {
    const { segment } = this;
    if (readPacket(segment, this.device.memory, offset, length) ?? readTcp(segment, false)) return;
    if (segment.has(RST)) return;
    const port = segment.endpoints.localPort;
    const taken = (segment.acknowledgment - 1) & (SEQUENCE_STEP - 1);
    const ending = endingOf(port);
    if (segment.length > 0 && segment.has(PSH)) this.answers++;
    if (segment.has(SYN)) {
      if (taken > 0 || acknowledgesApart(port)) this.answer(ACK, 0);
      if (taken === 0) this.answer(requestFlags(port), requestBytesOf(port));
    } else if (segment.has(FIN)) {
      const hasClosed = taken > requestBytesOf(port);
      if (hasClosed || acknowledgesApart(port)) this.answer(ACK, 0);
      if (!hasClosed) this.answer(ACK | FIN, 0);
      if (!hasClosed && repeatsFin(port)) this.answer(ACK | FIN, 0);
    } else if (segment.length > 0) {
      this.answer(ending === "server" || !segment.has(PSH) ? ACK : ACK | (ending === "reset" ? RST : FIN), 0);
    }
  }

  private answer(flags: number, dataBytes: number): void {
    this.start(this.segment.acknowledgment, this.segment.end, flags);
    this.send(Kind.segment, dataBytes);
  }

  private start(sequence: number, acknowledgment: number, flags: number): void {
    const { header } = this;
    header.start(sequence, acknowledgment, flags);
    header.window = STATELESS_WINDOW;
    header.options.setTimestamps(++this.clock, this.segment.options.timestamp);
  }

  /** The data is whatever the frame held before. */
  private send(kind: number, dataBytes: number, fastOpen = 0): void {
    const { device, segment } = this;
    const { bytes, view } = device.memory;
    const start = device.reserve();
    if (start < 0) return;
    const frame = start + Verdict.size;
    bytes[start + at.kind] = kind;
    bytes[start + at.fastOpen] = fastOpen;
    bytes[start + at.flags] = VERDICT_SACK | VERDICT_HAS_COOKIE;
    bytes[start + at.windowScale] = OUR_WINDOW_SCALE;
    bytes[start + at.listener] = this.listener.slot;
    view.setUint16(start + at.mss, MSS, true);
    view.setUint16(start + at.roundTrip, this.begun % 4, true);
    view.setUint16(start + at.routeMtu, DEVICE_MTU, true);
    view.setInt32(start + at.interfaceIndex, NO_INTERFACE, true);
    const data = writeHeaders(device.memory, frame, segment, this.header, dataBytes);
    if (this.partialChecksums) leaveChecksum(view, frame, segment, data + dataBytes);
    else addDataSum(view, frame, segment, sumBytes(view, data, dataBytes));
    device.commit(start, data + dataBytes - start);
  }
}
