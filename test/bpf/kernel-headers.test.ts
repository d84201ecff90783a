import { describe, expect, it, onTestFinished } from "vitest";
import { fragmentsOf, ipFrame, option, PROTOCOL, type SegmentSpec, tcpFrame, tcpSegment } from "../kit/index.js";
import { addRules, FAMILIES, type Family, type ServeOptions, waitFor } from "../support/index.js";
import { ask, flowTo, hasData, net, port, rig, socketOf, start, tap } from "./attached-rig.js";
import { ackOf, cookieFor, fastOpenSyn, syn } from "./rig.js";

// A kernel listener's clients behind unusual headers, and in fragments.

/** A listener whose own share of the SYN queue is taken. */
async function startCrowded(server: Partial<ServeOptions> = {}) {
  await start({ pressureHalfOpen: 1 }, server);
  await ask(syn(flowTo()));
}

const halfOpen = () => net.server.exec(["ss", "-tnH", "state", "syn-recv", `sport = ${port}`]).split("\n").length - 1;

describe("behind IPv6 extension headers", () => {
  it.each([[[0]], [[60]], [[43]], [[0, 60, 43, 60]]])("%j, a flood's handshake is stateless", async (chain) => {
    await startCrowded();
    const synAck = await ask(syn(flowTo(6), { extensionHeaders: chain }));
    expect(synAck.checksum).toBe("right");
    expect((await ask(ackOf(synAck, { data: "ping", extensionHeaders: chain }), hasData)).text).toBe("ping");
    expect(rig.counters()).toMatchObject({ xdp: 1, syn_cookie_verified: 1 });
  });
});

describe("a SYN that only the kernel can answer", () => {
  const FIRST_HEADER = 54;
  const frameOf = (family: Family, spec) => tcpFrame(syn(flowTo(family), { ...spec, dstMac: net.server.port.mac }));
  /** Sets the third and fourth byte of the first extension header. */
  function frameWith(type: number, ...bytes: number[]) {
    const frame = frameOf(6, { extensionHeaders: [type] });
    frame.set(bytes, FIRST_HEADER + 2);
    return frame;
  }

  it("passes with IPsec, a source route or a label, and takes no place on a host without them", async () => {
    await startCrowded();
    const frames = [
      frameWith(51),
      ...[0, 2, 3, 4].map((type) => frameWith(43, type, 1)),
      frameWith(0, 7, 4),
      frameOf(4, { ipOptions: [134, 10, 0, 0, 0, 1, 1, 4, 0, 0] }),
      ...[131, 137].map((kind) => frameOf(4, { ipOptions: [1, kind, 7, 8, 198, 18, 0, 2] })),
    ];
    expect(frames.map((frame) => rig.outcome(frame))).toEqual(frames.map(() => "pass"));
    for (const frame of frames) tap.send(frame);
    await ask(syn(flowTo(6)));
    expect([halfOpen(), rig.gauge("lastOverrun")]).toEqual([1, 0]);
  });

  it("is served behind three tags however full the SYN queue is, and a full one is noted", async () => {
    await startCrowded({ backlog: 8 });
    const tagged = () => ask(syn(flowTo(), { vlans: [0, 0, 0] }));
    for (let sent = 0; sent < 7; sent++) await tagged();
    expect([halfOpen(), rig.gauge("lastOverrun")]).toEqual([8, 0]);
    for (let sent = 0; sent < 7; sent++) await tagged();
    const answer = await ask(ackOf(await tagged(), { vlans: [0, 0, 0], data: "ping" }), hasData);
    expect(answer.text).toBe("ping");
    expect(rig.gauge("lastOverrun")).not.toBe(0);
  });
});

describe.each(FAMILIES)("in IPv%i fragments", (family) => {
  const LONG = "0123456789".repeat(20);
  const inFragments = (spec: SegmentSpec, bytes = 64) =>
    fragmentsOf({ ...spec, srcMac: net.neighbour.mac, dstMac: net.server.port.mac }, bytes);
  const askInFragments = (spec: SegmentSpec, wanted?) => ask(spec, wanted, inFragments(spec));

  it("a flood's SYNs take no place, and each is answered", async () => {
    await startCrowded({ backlog: 8 });
    for (let sent = 0; sent < 20; sent++) await askInFragments(syn(flowTo(family), { data: LONG }));
    expect([halfOpen(), rig.counters().xdp]).toEqual([1, 20]);
  });

  it("a fast open is taken once, and not where it must be one safe request", async () => {
    await start();
    const request = { ...fastOpenSyn(flowTo(family)), data: LONG };
    expect((await askInFragments(request)).ack).toBe(request.seq + 1 + request.data.length);
    const [onlyHeader] = inFragments({ ...request, options: [...request.options, option.nop(4)] }, 56);
    expect(rig.run(onlyHeader).counted).toMatchObject({ replayed: 1 });

    await start({ synData: "safe-http" });
    const safeStart = "GET /index.html HTTP/1.0\r\n\r\n";
    const [first] = inFragments({ ...fastOpenSyn(flowTo(family)), data: safeStart + LONG }, 80);
    expect(first.subarray(-safeStart.length).toString()).toBe(safeStart);
    expect(rig.run(first).counted).toMatchObject({ unsafe_request: 1 });
  });

  // Linux wants the fixed header in IPv6's first fragment (RFC 7112).
  const TINY = family === 4 ? [8, 16, 24, 40] : [24, 40];

  it.each(TINY)("of %i bytes, a client is served, by an ordinary handshake", async (bytes) => {
    await start();
    const askInTinyFragments = (spec, wanted?) => ask(spec, wanted, inFragments(spec, bytes));
    const request = { ...fastOpenSyn(flowTo(family)), data: "POST /" };
    const synAck = await askInTinyFragments(request);
    expect(synAck.ack).toBe(request.seq + 1);
    expect((await askInTinyFragments(ackOf(synAck, { data: LONG, id: 100 + bytes }), hasData)).text).toBe(LONG);
  });

  it.each(TINY)("of %i bytes, a SYN gets round no guard by outlasting a handshake on its ports", async (bytes) => {
    await start({ synData: "safe-http" });
    const flow = flowTo(family);
    await ask(syn(flow, { seq: 5 }));
    const [first] = inFragments({ ...fastOpenSyn(flow), data: "POST /" }, bytes);
    expect(rig.run(first).frame).not.toEqual(first);
  });

  it.each(TINY.filter((bytes) => bytes > 8))("of %i bytes, an ACK ends a stateless handshake", async (bytes) => {
    await start({ synCookies: "always" });
    const request = syn(flowTo(family));
    const last = ackOf(await ask(request, undefined, inFragments(request, bytes)), { data: LONG, id: 200 + bytes });
    for (const frame of inFragments(last, bytes)) tap.send(frame);
    await waitFor("the connection", () => socketOf(last).includes("ESTAB"));
    expect(rig.counters()).toMatchObject({ xdp: 1, kernel: 0, syn_cookie_verified: 1 });
  });

  it.each([
    ["with no firewall", ""],
    ["with connection tracking", "chain input { type filter hook input priority 0; ct state invalid drop; }"],
  ])("the segment that ends a stateless handshake makes the connection, %s", async (_name, chains) => {
    onTestFinished(addRules(net.server, chains));
    await start({ synCookies: "always" });
    const first = ackOf(await ask(syn(flowTo(family))), { flags: "FA", data: LONG });
    for (const frame of inFragments(first)) tap.send(frame);
    await waitFor("the connection", () => socketOf(first).includes("ESTAB"));
    expect((await askInFragments({ ...first, flags: "A", id: 2 }, hasData)).text).toBe(LONG);
  });
});

it("does not read the odd bytes of an IPv4 fragment, which Linux discards", async () => {
  await start();
  const flow = flowTo();
  const request = syn(flow, {
    options: [option.mss(1460), option.nop(2), option.fastOpen(cookieFor(flow))],
    data: "POST /",
  });
  const segment = tcpSegment(request);
  const part = (offset: number, more: boolean, bytes: Buffer) =>
    ipFrame(
      { ...flow, srcMac: net.neighbour.mac, dstMac: net.server.port.mac, id: 7, fragment: { offset, more } },
      PROTOCOL.tcp,
      bytes,
    );
  const withWrongCookie = Buffer.concat([segment.subarray(0, 32)], 36);
  const synAck = await ask(request, undefined, [part(0, true, withWrongCookie), part(32, false, segment.subarray(32))]);
  expect(synAck.ack).toBe(request.seq + 1);
});
