import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { copyAndSum, fold, sumBytes } from "../../agent/wire/checksum.js";
import { IcmpError, readIcmp } from "../../agent/wire/icmp.js";
import { copyWords, memoryOf } from "../../agent/wire/memory.js";
import { ABSENT } from "../../agent/wire/options.js";
import { readPacket, readTcp } from "../../agent/wire/read-frame.js";
import { readExtension } from "../../agent/wire/read-options.js";
import { ACK, Header, Segment, SYN } from "../../agent/wire/segment.js";
import { after, before, distance, plus, within } from "../../agent/wire/sequence.js";
import { addDataSum, writeHeaders } from "../../agent/wire/write-frame.js";
import { optionsLength, writeOptions } from "../../agent/wire/write-options.js";
import { CLIENT_MAC, concat, hex, icmpFrame, onesSum, option, parseTcp, SERVER_MAC, tcpFrame } from "../kit/index.js";

const V4 = { src: "198.18.0.2", dst: "198.18.0.1", sport: 40000, dport: 80 };
const V6 = { src: "2001:db8::2", dst: "2001:db8::1", sport: 40000, dport: 80 };
const FAMILIES = [V4, V6];

function read(frame, partialChecksums = false) {
  const segment = new Segment();
  const flaw = readPacket(segment, memoryOf(frame), 0, frame.length) ?? readTcp(segment, partialChecksums);
  return { segment, flaw, options: segment.options };
}

const dataOf = ({ memory, payload, length }) => Buffer.from(memory.bytes.subarray(payload, payload + length));
const optionsOf = (flags, ...options) => read(tcpFrame({ ...V4, flags, options })).options;

describe("sequence numbers", () => {
  test("keep their order across 2^31 and 2^32", () => {
    const nearEdges = fc.constantFrom(0, 0x7fffffff).chain((edge) => fc.integer({ min: edge - 9, max: edge + 9 }));
    fc.assert(
      fc.property(nearEdges, fc.integer({ min: 1, max: 0x7fffffff }), (start, step) => {
        const end = plus(start, step);
        expect([distance(start, end), before(start, end), after(end, start)]).toEqual([step, true, true]);
        expect([within(end, start, end), within(plus(end, 1), start, end)]).toEqual([true, false]);
      }),
      { seed: 1 },
    );
  });
});

describe("checksums", () => {
  test("agree with a sum of 16-bit words at any offset and length, and the copies are exact", () => {
    fc.assert(
      fc.property(fc.uint8Array({ maxLength: 200, size: "max" }), fc.nat(7), fc.nat(7), (data, from, to) => {
        const source = memoryOf(concat(Buffer.alloc(from, 0xee), data, [0xee]));
        const [summed, copied] = [0, 1].map(() => memoryOf(Buffer.alloc(to + data.length + 1)));
        expect(sumBytes(source.view, from, data.length)).toBe(onesSum(data));
        expect(copyAndSum(source.view, from, summed.view, to, data.length)).toBe(onesSum(data));
        copyWords(source.view, from, copied.view, to, data.length);
        const expected = concat(Buffer.alloc(to), data, [0]);
        expect([summed.bytes, copied.bytes]).toEqual([expected, expected]);
      }),
      { seed: 1 },
    );
  });

  test("do not overflow on the largest segment", () => {
    const ones = Buffer.alloc(65535, 0xff);
    expect(sumBytes(memoryOf(ones).view, 0, ones.length)).toBe(onesSum(ones));
  });
});

describe.each(FAMILIES)("frames from $src", (ends) => {
  const spec = { ...ends, flags: "PA", seq: 0xfffffffe, ack: 7, window: 513, data: "hello", ecn: 3 };

  test.each([[[]], [[5]], [[5, 7]]])("are read, and answered by the same link, with VLAN tags %j", (vlans) => {
    const { segment, flaw } = read(tcpFrame({ ...spec, vlans, padTo: 120, ipOptions: [1, 1, 1, 0] }));
    expect(flaw).toBeUndefined();
    expect(segment).toMatchObject({ sequence: -2, acknowledgment: 7, window: 513, ecn: 3, end: 3 });
    expect(dataOf(segment).toString()).toBe("hello");

    const header = new Header();
    header.start(-5, 3, ACK);
    header.options.setTimestamps(-1, 9);
    const memory = memoryOf(Buffer.alloc(200, 0xee));
    const data = writeHeaders(memory, 3, segment, header, 3);
    addDataSum(memory.view, 3, segment, fold(copyAndSum(memoryOf(Buffer.from("bye")).view, 0, memory.view, data, 3)));
    expect(parseTcp(memory.bytes.subarray(3, data + 3))).toMatchObject({
      ...{ src: ends.dst, dst: ends.src, sport: 80, dport: 40000, srcMac: SERVER_MAC, dstMac: CLIENT_MAC, vlans },
      ...{ seq: 0xfffffffb, ack: 3, flags: "A", text: "bye", checksum: "right" },
      timestamps: { value: 0xffffffff, echo: 9 },
    });
  });

  test("with a pseudo-header sum pass only on a virtual link, and with a wrong sum never", () => {
    const flaws = (checksum) => [false, true].map((partial) => read(tcpFrame({ ...spec, checksum }), partial).flaw);
    expect(flaws("pseudo")).toEqual(["bad_checksum", undefined]);
    expect(flaws("wrong")).toEqual(["bad_checksum", "bad_checksum"]);
  });

  test("are refused when cut anywhere, fragmented, or wrong about their header's length", () => {
    const frame = tcpFrame({ ...spec, vlans: [5, 7] });
    for (let length = 0; length < frame.length; length++)
      expect(read(frame.subarray(0, length)).flaw).toBe("malformed");
    expect(read(tcpFrame({ ...spec, fragment: { offset: 0, more: true } })).flaw).toBe("unsupported");
    for (const dataOffset of [4, 15]) expect(read(tcpFrame({ ...spec, dataOffset })).flaw).toBe("malformed");
  });

  test.each([
    ["tooBig", "too_big"],
    ["portUnreachable", "refused"],
    ["hostUnreachable", "unreachable"],
    ["timeExceeded", "transient"],
  ])("give the flow and sequence number that an ICMP %s quotes", (error, meaning) => {
    const ours = { src: ends.dst, dst: ends.src, sport: 80, dport: 40000, flags: "A", seq: 99 };
    const frame = icmpFrame({ ...ends, error, mtu: 1300, quote: parseTcp(tcpFrame(ours)).packet });
    const [packet, found] = [new Segment(), new IcmpError()];
    expect(readPacket(packet, memoryOf(frame), 0, frame.length) ?? readIcmp(packet, found)).toBeUndefined();
    expect(found).toMatchObject({ meaning, mtu: 1300, sequence: 99 });
    expect(found.endpoints.equals(read(tcpFrame(spec)).segment.endpoints)).toBe(true);
  });
});

test("an IPv6 packet cannot pose as an IPv4 peer", () => {
  expect(read(tcpFrame({ ...V6, src: "::ffff:c612:2", flags: "S" })).flaw).toBe("malformed");
});

describe("options", () => {
  test("ours is found after 28 NOPs, and behind ones that we do not know", () => {
    expect(optionsOf("S", option.nop(28), option.fastOpen("12345678")).fastOpenLength).toBe(8);
    expect(optionsOf("S", option.raw(30, [1, 1]), option.fastOpenExperimental())).toMatchObject({
      fastOpenLength: 0,
      fastOpenExperimental: true,
    });
  });

  test.each([1, 2, 3, 5, 18])("a Fast Open cookie of %i bytes counts as absent", (size) => {
    expect(optionsOf("S", option.fastOpen(Buffer.alloc(size))).fastOpenLength).toBe(ABSENT);
  });

  test("Fast Open counts only in a SYN", () => {
    expect(optionsOf("A", option.fastOpen("1234")).fastOpenLength).toBe(ABSENT);
  });

  test.each([[[9, 0]], [[9, 1]], [[9, 30]], [[0]]])("%j ends the list and keeps what came before", (stop) => {
    expect(optionsOf("S", option.mss(1400), stop, option.windowScale(3))).toMatchObject({
      mss: 1400,
      windowScale: ABSENT,
    });
  });

  test("whatever is written has the length that was announced, and reads back the same", () => {
    const maybe = (value) => fc.oneof(fc.constant(ABSENT), value);
    const shapes = fc.record({
      mss: maybe(fc.nat(0xffff)),
      windowScale: maybe(fc.nat(14)),
      userTimeout: maybe(fc.nat(0xffff)),
      sackPermitted: fc.boolean(),
      sackCount: fc.nat(4),
      hasTimestamps: fc.boolean(),
      timestampWords: fc.constantFrom(0, 1, 2, 4),
      cookieLength: fc.constantFrom(ABSENT, 16, 28, 32),
    });
    const route = read(tcpFrame({ ...V4, flags: "A" })).segment;
    fc.assert(
      fc.property(shapes, (shape) => {
        const header = new Header();
        header.start(1, 2, ACK);
        const wanted = { ...shape, hasTimestamps: shape.hasTimestamps || shape.timestampWords > 0 };
        Object.assign(header.options, wanted);
        fc.pre(shape.timestampWords > 0 || optionsLength(header.options) <= 40);
        const memory = memoryOf(Buffer.alloc(300, 0xee));
        const end = writeHeaders(memory, 0, route, header, 0);
        const { segment, flaw } = read(memory.bytes.subarray(0, end));
        expect([flaw, readExtension(segment), segment.length, memory.bytes[end]]).toEqual([undefined, true, 0, 0xee]);
        expect(segment.options).toMatchObject(wanted);
      }),
      { numRuns: 500, seed: 1 },
    );
  });
});

describe("RFC 6013", () => {
  const INITIATOR = "0102030405060708090a0b0c0d0e";
  const RESPONDER = "a1a2a3a4a5a6a7a8a9aaabacadae";
  const common = { mss: 1460, userTimeout: 120, windowScale: 7, timestamp: 0x11111111, timestampEcho: 0x22222222 };

  test.each([
    {
      name: "A.1",
      flags: "S",
      standard: 40,
      bytes: `020405b4 1c040078 0402080a 11111111 22222222 fd10 ${INITIATOR} 03030700`,
      fields: { sackPermitted: true, cookieLength: 14, timestampWords: 0 },
    },
    {
      name: "A.2",
      flags: "A",
      standard: 4,
      bytes: `fe041001 11111111 22222222 0101fd1e ${INITIATOR} ${RESPONDER} 020405b4 1c040078
              0101050a 00000065 000000c9 03030700`,
      fields: { sackPermitted: false, cookieLength: 28, timestampWords: 1, sackCount: 1 },
    },
    {
      name: "A.3",
      flags: "A",
      standard: 4,
      bytes: `fe040f02 0a0a0a0a 11111111 0b0b0b0b 22222222 0402fd1e ${INITIATOR} ${RESPONDER} 020405b4 1c040078 03030700`,
      fields: { sackPermitted: true, cookieLength: 28, timestampWords: 2 },
    },
  ])("appendix $name is parsed and emitted byte for byte", ({ flags, standard, bytes, fields }) => {
    const wire = hex(bytes);
    const data = concat(wire.subarray(standard), "data");
    const { segment, options } = read(tcpFrame({ ...V4, flags, options: [wire.subarray(0, standard)], data }));
    expect(readExtension(segment)).toBe(true);
    expect(options).toMatchObject({ ...common, ...fields });
    expect(Buffer.from(options.cookie.subarray(0, options.cookieLength))).toEqual(
      hex(segment.has(SYN) ? INITIATOR : INITIATOR + RESPONDER),
    );
    expect(dataOf(segment).toString()).toBe("data");

    const written = memoryOf(Buffer.alloc(optionsLength(options), 0xee));
    writeOptions(options, written, 0, written.bytes.length);
    expect(written.bytes).toEqual(wire);
  });

  const pair = option.cookiePair(hex(INITIATOR), hex(RESPONDER));
  test.each([
    ["an Extend below 9", { extension: { extend: 8 } }],
    ["an Extend beyond the segment", { extension: { extend: 10 } }],
    ["an unknown Size", { extension: { size: 3 } }],
    ["both forms of timestamps", { options: [option.timestamps(1, 2)], extension: {} }],
    ["timestamps inside the extension", { extension: { options: [option.timestamps(1, 2)] } }],
    ["two Cookie-Pairs", { extension: { options: [pair, pair] } }],
    ["a Cookie-Pair beside Cookie-less", { options: [option.cookieless()], extension: { options: [pair] } }],
  ])("a segment with %s is discarded", (_name, { options, extension }) => {
    const { segment } = read(tcpFrame({ ...V4, flags: "A", options, extension: { value: 1, echo: 2, ...extension } }));
    expect(readExtension(segment)).toBe(false);
  });
});
