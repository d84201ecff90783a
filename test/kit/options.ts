import { type Bytes, be16, be32, bytes, concat } from "./bytes.js";

const FAST_OPEN_EXPERIMENT = 0xf989;
const raw = (kind: number, body: Bytes = []): Buffer => concat([kind, bytes(body).length + 2], body);

/** Each TCP option as its bytes. Where one is expected, any other bytes will do too. */
export const option = {
  raw,
  end: (): Buffer => bytes([0]),
  nop: (count = 1): Buffer => Buffer.alloc(count, 1),
  mss: (size: number): Buffer => raw(2, be16(size)),
  windowScale: (shift: number): Buffer => raw(3, [shift]),
  sackPermitted: (): Buffer => raw(4),
  sack: (...blocks: (readonly [number, number])[]): Buffer => raw(5, blocks.flat().flatMap(be32)),
  timestamps: (value: number, echo = 0): Buffer => raw(8, [...be32(value), ...be32(echo)]),
  /** RFC 5482: the top bit chooses minutes over seconds. */
  userTimeout: (timeout: number, minutes = false): Buffer => raw(28, be16(timeout | (minutes ? 0x8000 : 0))),
  /** Without a cookie, a request for one. */
  fastOpen: (cookie: Bytes = []): Buffer => raw(34, cookie),
  fastOpenExperimental: (cookie: Bytes = []): Buffer => raw(254, concat(be16(FAST_OPEN_EXPERIMENT), cookie)),
  cookie: (cookie: Bytes): Buffer => raw(253, cookie),
  cookiePair: (initiator: Bytes, responder: Bytes): Buffer => raw(253, concat(initiator, responder)),
  cookieless: (): Buffer => raw(253),
};

export interface RawOption {
  readonly kind: number;
  readonly body: Buffer;
}

export interface DecodedOptions {
  mss?: number;
  windowScale?: number;
  sackPermitted: boolean;
  sack?: [number, number][];
  /** Under a header extension, the low 32 bits of each. */
  timestamps?: { value: number; echo: number };
  userTimeoutSeconds?: number;
  /** The cookie; empty for a request. */
  fastOpen?: Buffer;
  fastOpenExperimental?: boolean;
  /** Kind 253 with SYN; empty for Cookie-less. */
  cookie?: Buffer;
  /** Kind 253 without SYN. */
  cookiePair?: { initiator: Buffer; responder: Buffer };
}

/** Leaves out padding, and throws at an option that overruns its space. */
export function splitOptions(space: Buffer): RawOption[] {
  const options: RawOption[] = [];
  for (let at = 0; at < space.length && space[at] !== 0; ) {
    const length = space[at] === 1 ? 1 : space[at + 1];
    if (space[at] !== 1) {
      if (!(length >= 2 && at + length <= space.length)) throw new Error(`option ${space[at]} has a bad length`);
      options.push({ kind: space[at], body: space.subarray(at + 2, at + length) });
    }
    at += length;
  }
  return options;
}

function sackBlocks(body: Buffer): [number, number][] {
  const blocks: [number, number][] = [];
  for (let at = 0; at < body.length; at += 8) blocks.push([body.readUInt32BE(at), body.readUInt32BE(at + 4)]);
  return blocks;
}

export function decodeOptions(options: readonly RawOption[], syn: boolean): DecodedOptions {
  const found: DecodedOptions = { sackPermitted: false };
  for (const { kind, body } of options) {
    const size = body.length;
    if (kind === 2 && size === 2) found.mss = body.readUInt16BE();
    else if (kind === 3 && size === 1) found.windowScale = body[0];
    else if (kind === 4 && size === 0) found.sackPermitted = true;
    else if (kind === 5 && size % 8 === 0) found.sack = sackBlocks(body);
    else if (kind === 8 && size === 8) found.timestamps = { value: body.readUInt32BE(), echo: body.readUInt32BE(4) };
    else if (kind === 28 && size === 2) {
      found.userTimeoutSeconds = (body.readUInt16BE() & 0x7fff) * (body[0] & 0x80 ? 60 : 1);
    } else if (kind === 34) {
      found.fastOpen = body;
      found.fastOpenExperimental = false;
    } else if (kind === 254 && syn && size >= 2 && body.readUInt16BE() === FAST_OPEN_EXPERIMENT) {
      found.fastOpen = body.subarray(2);
      found.fastOpenExperimental = true;
    } else if (kind === 253 && syn) found.cookie = body;
    else if (kind === 253 && size >= 16 && size % 4 === 0) {
      found.cookiePair = { initiator: body.subarray(0, size / 2), responder: body.subarray(size / 2) };
    }
  }
  return found;
}
