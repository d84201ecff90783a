import { once } from "node:events";
import { describe, expect, it, onTestFinished } from "vitest";
import { HeldAck, MAX_HELD_ACKS, WATCHES_PER_LISTENER } from "../../agent/abi/protection.js";
import { finish } from "../../agent/base/steps.js";
import { repeatSynAcks } from "../../agent/control/protection/repeats.js";
import { Detour } from "../../agent/drivers/detour.js";
import { ticksPerSecond } from "../../agent/linux/clock.js";
import { largestReceiveBuffer } from "../../agent/linux/kernel-tcp.js";
import { SOL_SOCKET } from "../../agent/linux/libc.js";
import { IPPROTO_TCP } from "../../agent/linux/socket.js";
import { Exemptions } from "../../agent/xdp/exemptions.js";
import { heldAcks } from "../../agent/xdp/held-handshakes.js";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import { SO, type SocketOption, serveUploads, startStalled, TCP } from "../e2e/hosts/servers.js";
import { sysctls } from "../e2e/hosts/table.js";
import { flowKey, mappedAddress, option, type Segment, type SegmentSpec, tcpFrame } from "../kit/index.js";
import { connect, exchange, FAMILIES, serve, waitFor } from "../support/index.js";
import {
  ask,
  EVERY_FLAG,
  fastOpen,
  flowTo,
  hasData,
  net,
  nextPort,
  port,
  queues,
  rig,
  send,
  socketOf,
  start,
  tap,
  tryParse,
} from "./attached-rig.js";
import { ackOf, cookieFor, fastOpenSyn, KEYS, mintedAck, syn } from "./rig.js";
import { testRun } from "./test-run.js";

it("trusts a handshake without timestamps only while few cookies are guessed", async () => {
  await start({ synCookies: "always" });
  const view = new KernelView(rig.front);
  function proofAfter(guesses: number): string {
    for (const watch of view.watches(rig.slot)) watch.release();
    const last = ackOf(rig.run(syn(flowTo(), { options: [] })).reply);
    const [wrong, right] = [{ ...last, ack: 1 }, last].map(tcpFrame);
    net.server.inside(() => [testRun(rig.front.xdp, wrong, 0, guesses), testRun(rig.front.xdp, right)]);
    return view.watches(rig.slot)[0].proof;
  }
  expect(proofAfter(1)).toBe("sure");
  // The count begins again every 128 ms.
  expect([20, 20, 20].map(proofAfter)).toContain("good");
  expect([2000, 2000, 2000].map(proofAfter)).toContain("weak");
});

it("watches nothing of a blocked source, and keeps most places from the others' second tries", async () => {
  await start({ synCookies: "always" }, { backlog: 4096 });
  const [view, exemptions] = [new KernelView(rig.front), new Exemptions(rig.front)];
  const flows = Array.from({ length: 200 }, (_, source) => flowTo(4, 1 + source));
  const acks = flows.map((flow) => ackOf(rig.run(syn(flow)).reply));
  const spare = (blocked: boolean) =>
    exemptions.spare(new Map([[rig.slot, flows.map(({ src }) => ({ source: mappedAddress(src), blocked }))]]));
  onTestFinished(() => exemptions.spare(new Map()));
  spare(true);
  for (const segment of [...acks, ...flows.map((flow) => syn(flow))]) expect(rig.outcome(segment)).toBe("pass");
  expect(view.watches(rig.slot)).toEqual([]);
  spare(false);
  for (const flow of flows) rig.run(syn(flow));
  expect(view.watches(rig.slot)).toHaveLength(WATCHES_PER_LISTENER / 4);
  for (const held of [...heldAcks(rig.front)]) held.release();
});

it("watches the handshakes of three sources, however many one of them makes", async () => {
  await start({ synCookies: "always" });
  for (const source of [...Array(100).fill(1), 2, 3]) rig.run(ackOf(rig.run(syn(flowTo(4, source))).reply));
  const watched = new KernelView(rig.front).watches(rig.slot).map(({ flow }) => flow.remote[15]);
  expect(watched.sort()).toEqual([1, 2, 3]);
});

describe.each(FAMILIES)("a stateless handshake over IPv%i", (family) => {
  const mixes = [0, 1, 2, 3, 4, 5, 6, 7].map((bits) => [1, 2, 4].map((bit) => (bits & bit) !== 0));

  it.each(mixes)("gives the kernel timestamps: %s, SACK: %s, window scale: %s", async (timestamps, sack, scale) => {
    sysctls(net.server, { "net.ipv4.tcp_rmem": "4096 131072 6291456" });
    await start({ synCookies: "always" });
    const wanted = [timestamps && option.timestamps(7), sack && option.sackPermitted(), scale && option.windowScale(8)];
    const flow = flowTo(family);
    const synAck = await ask(syn(flow, { options: [option.mss(1400), ...wanted.filter(Boolean)] }));
    expect(socketOf(flow)).toBe("");
    const answer = await ask(ackOf(synAck, { data: "ping" }), hasData);
    expect(answer.text).toBe("ping");

    const words = socketOf(flow).split(/\s+/);
    expect(["ts", "sack", "wscale:8,7"].map((word) => words.includes(word))).toEqual([timestamps, sack, scale]);
    expect(words).toContain(`mss:${timestamps ? 1388 : 1400}`);
    expect(rig.counters()).toMatchObject({ xdp: 1, kernel: 0, syn_cookie_verified: 1 });
    // A timestamp that stepped back, or leapt half the circle, would fail the client's PAWS check.
    if (timestamps) expect((answer.timestamps.value - synAck.timestamps.value) >>> 0).toBeLessThan(600_000);
  });

  it("never takes the second segment for the first", async () => {
    await start({ synCookies: "always" });
    const first = ackOf(await ask(syn(flowTo(family))), { data: "ab" });
    const second = { ...first, seq: first.seq + 2, data: "cd" };
    const before = rig.front.drops().early_segment;
    send(second);
    await waitFor("the drop", () => rig.front.drops().early_segment > before);
    expect((await ask(first, hasData)).text).toBe("ab");
    expect((await ask(second, ({ text }) => text.endsWith("cd"))).ack).toBe(first.seq + 4);
  });

  it("serves Linux's client, with ECN", async () => {
    await start({ synCookies: "always" });
    net.client.setSysctls({ "net.ipv4.tcp_ecn": 1 });
    const client = connect(net.client, net.server, { port, family, data: "ping" });
    await once(client, "data");
    expect(socketOf({ ...flowTo(), sport: client.localPort })).toMatch(/\becn\b/);
  });
});

it("offers only what the kernel's sysctls allow", async () => {
  const names = ["timestamps", "sack", "window_scaling", "ecn"];
  await start({ synCookies: "always" });
  sysctls(net.server, Object.fromEntries(names.map((name) => [`net.ipv4.tcp_${name}`, 0])));
  const synAck = await ask(syn(flowTo(), { flags: "SEC" }));
  expect([synAck.flags, synAck.options.map(({ kind }) => kind)]).toEqual(["SA", [2]]);
  expect((await ask(ackOf(synAck, { data: "ping" }), hasData)).text).toBe("ping");

  const unasked = ackOf(await ask(syn(flowTo())), { data: "ping", options: [option.timestamps(8, 1)] });
  expect((await ask(unasked, hasData)).timestamps).toBeUndefined();
});

it.each<[string, string, SocketOption[]]>([
  ["a tcp_rmem for long paths", "4096 131072 268435456", []],
  ["a small tcp_rmem", "4096 8192 32768", []],
  ["SO_RCVBUF", "4096 131072 6291456", [[SOL_SOCKET, SO.receiveBuffer, 4096]]],
  ["TCP_WINDOW_CLAMP", "4096 131072 6291456", [[IPPROTO_TCP, TCP.windowClamp, 10_000]]],
])("offers the kernel's window scale and a first flight that it takes, with %s", async (_name, buffers, options) => {
  sysctls(net.server, { "net.ipv4.tcp_rmem": buffers });
  await serveUploads(net.server, nextPort(), { options });
  await rig.listen({ mode: "kernel", port, pressureHalfOpen: 1 }, { flags: EVERY_FLAG });
  new KernelView(rig.front).describeHost({
    ticksPerSecond: ticksPerSecond(),
    largestReceiveBuffer: largestReceiveBuffer(),
    hostLosesRequests: 0,
  });
  const [ofKernel, ofXdp] = [await ask(syn(flowTo())), await ask(syn(flowTo()))];
  expect(rig.counters()).toMatchObject({ kernel: 1, xdp: 1 });
  expect(ofXdp.windowScale).toBe(ofKernel.windowScale);
  expect(Math.min(ofXdp.window, 40 * ofXdp.mss)).toBeLessThanOrEqual(ofKernel.window);
  expect(ofXdp.window).toBeGreaterThanOrEqual(ofKernel.window / 2);

  await ask(ackOf(ofXdp, { data: "ping" }), ({ ack }) => ack !== ofXdp.ack);
  expect(socketOf({ ...flowTo(), sport: ofXdp.dport })).toContain(`wscale:9,${ofXdp.windowScale} `);
});

it("leaves a forged ACK to the kernel, which resets it", async () => {
  await start({ synCookies: "always" });
  const ack = ackOf(await ask(syn(flowTo())));
  const strangers = Array.from({ length: 5 }, (_, index) => ({ ...ack, sport: 60_000 + index }));
  for (const stranger of strangers.slice(1)) send(stranger);
  send({ ...strangers[0], flags: "FA" });
  await tap.next("a reset", (frame) => tryParse(frame)?.flags === "R");
  expect(rig.counters().syn_cookie_verified).toBe(0);
});

it("counts an ACK that the table of held ones has no room for", async () => {
  await start({ synCookies: "always" }, { backlog: 16 });
  onTestFinished(() => {
    for (const held of [...heldAcks(rig.front)]) held.release();
  });
  const map = rig.front.map("held_acks");
  for (let held = [...heldAcks(rig.front)].length; held < MAX_HELD_ACKS; held++)
    map.set(flowKey(flowTo()), Buffer.alloc(HeldAck.size));
  expect(rig.run(ackOf(rig.run(syn(flowTo())).reply))).toMatchObject({ outcome: "pass", counted: { ack_not_held: 1 } });
});

it("goes on holding an ACK that comes twice in a row", async () => {
  await start({ synCookies: "always" });
  const ack = tcpFrame(ackOf(rig.run(syn(flowTo())).reply));
  net.server.inside(() => testRun(rig.front.xdp, ack, 0, 2));
  expect([...heldAcks(rig.front)].filter(({ flow }) => flow.localPort === port)).toHaveLength(1);
});

it("verifies only the two keys that the kernel holds, and hands out cookies that the kernel takes", async () => {
  await start({ synCookies: "always" });
  const [second, third] = [flowTo(), flowTo()];
  expect((await fastOpen(second, cookieFor(second, KEYS[1]))).accepted).toBe(true);
  const refused = await fastOpen(third, cookieFor(third, KEYS[2]));
  expect(refused.accepted).toBe(false);
  expect((await fastOpen(flowTo(), refused.synAck.fastOpen)).accepted).toBe(true);
  expect(rig.counters()).toMatchObject({ accepted: 1, accepted_other_key: 1, invalid_cookie: 1 });
});

it("offers no cookie for an application that has Fast Open off", async () => {
  await start({ synCookies: "always" }, { fastOpenQueue: 0 });
  expect((await fastOpen(flowTo(), Buffer.alloc(0))).synAck.fastOpen).toBeUndefined();
});

it("passes a SYN for a port that nobody listens on, so that it is refused", async () => {
  await rig.listen({ mode: "kernel", port: nextPort(), synCookies: "always" });
  expect((await ask(syn(flowTo()), () => true)).flags).toBe("RA");
});

it("lets the kernel answer a SYN that reuses a flow in TIME-WAIT", async () => {
  await serve(net.server, { port: nextPort() }, (socket) => socket.end());
  await rig.listen({ mode: "kernel", port, synCookies: "always" }, { flags: EVERY_FLAG });
  const flow = flowTo();
  const ack = ackOf(await ask(syn(flow, { options: [] })));
  await ask(ack, ({ flags }) => flags.includes("F"));
  send({ ...ack, flags: "FA", ack: ack.ack + 1 });
  await waitFor("TIME-WAIT", () => socketOf(flow).includes("TIME-WAIT"));
  await ask(syn(flow, { seq: 1_000_000, options: [] }));
  expect(rig.counters()).toMatchObject({ xdp: 1, kernel: 1 });
});

describe.each(FAMILIES)("one source with a valid cookie over IPv%i", (family) => {
  const other = () => ({ ...flowTo(family), src: family === 4 ? "198.19.0.2" : "2001:db8:ffff:1::1" });

  async function openMany(count: number, then: (synAck: Segment) => unknown = () => {}): Promise<number> {
    let accepted = 0;
    for (let sent = 0; sent < count; sent++) {
      const opened = await fastOpen(flowTo(family));
      accepted += Number(opened.accepted);
      await then(opened.synAck);
    }
    return accepted;
  }

  it("gets a quarter of the application's queue", async () => {
    await start();
    expect(await openMany(20)).toBe(4);
    expect(rig.counters()).toMatchObject({ accepted: 4, over_source_limit: 16 });
    expect((await fastOpen(other())).accepted).toBe(true);
  });

  it("gets no more by resetting its requests", async () => {
    await start();
    expect(await openMany(20, (synAck) => send(ackOf(synAck, { flags: "R" })))).toBe(4);
    expect((await fastOpen(other())).accepted).toBe(true);
  });

  it("gets its place back when a handshake ends", async () => {
    await start({ maxPendingPerSource: 1 });
    const { synAck } = await fastOpen(flowTo(family));
    expect(await openMany(3)).toBe(0);
    send(ackOf(synAck));
    await waitFor("another fast open", () => openMany(1));
    expect(rig.counters().accepted).toBe(2);
  });
});

it("holds all sources together to max_pending", async () => {
  await start({ maxPending: 3 });
  for (let source = 1; source <= 5; source++) await fastOpen(flowTo(4, source));
  expect(rig.counters()).toMatchObject({ accepted: 3, over_limit: 2 });
  expect(queues().pending).toBe(3);
});

it("drops, rather than resets, what the application has no room to accept", async () => {
  const application = await startStalled(net.server, nextPort());
  await rig.listen({ mode: "kernel", port, synCookies: "always" }, { flags: EVERY_FLAG });
  const acks: SegmentSpec[] = [];
  for (let sent = 0; sent < 3; sent++) acks.push(ackOf(await ask(syn(flowTo())), { data: "x" }));
  const before = rig.front.drops().accept_queue_full;
  for (const ack of acks.slice(0, 2)) await ask(ack, () => true);
  send(acks[2]);
  send(syn(flowTo()));
  await waitFor("two drops", () => rig.front.drops().accept_queue_full === before + 2);
  application.signal("SIGCONT");
  expect(rig.counters().syn_cookie_verified).toBe(2);
});

it("takes a cookie that is over a minute old only once the application has stalled", async () => {
  const application = await startStalled(net.server, nextPort());
  await rig.listen({ mode: "kernel", port, synCookies: "always" }, { flags: EVERY_FLAG });
  const acks: SegmentSpec[] = [];
  for (let sent = 0; sent < 3; sent++) acks.push(ackOf(await ask(syn(flowTo())), { data: "x" }));
  const aged = (ms: number) => ({ ...mintedAck(flowTo(), ms), data: "x" });
  const answerTo = async (ack: SegmentSpec) => (await ask(ack, () => true)).flags;
  expect(await answerTo(aged(70_000))).toBe("R");

  for (const ack of acks.slice(0, 2)) await answerTo(ack);
  send(acks[2]);
  await waitFor("the stall", () => rig.gauge("lastStall"));
  application.signal("SIGCONT");
  await waitFor("room", () => /^LISTEN +0 /.test(net.server.exec(["ss", "-ltnH", `sport = ${port}`])));
  expect([await answerTo(aged(70_000)), await answerTo(aged(140_000))]).toEqual([expect.stringContaining("A"), "R"]);
});

it.each(FAMILIES)("an IPv%i SYN-ACK is repeated five times for an ACK that had no room", async (family) => {
  const application = await startStalled(net.server, nextPort());
  onTestFinished(() => application.signal("SIGCONT"));
  await rig.listen({ mode: "kernel", port, synCookies: "always" }, { flags: EVERY_FLAG });
  const synAcks: Segment[] = [];
  for (let sent = 0; sent < 6; sent++) synAcks.push(await ask(syn(flowTo(family))));
  const [first, second, silent, leaving, talking, last] = synAcks;
  for (const taken of [first, second]) {
    send(ackOf(taken));
    await waitFor("the connection", () => socketOf(ackOf(taken)));
  }
  const before = rig.front.drops().accept_queue_full;
  for (const lost of [silent, leaving, talking]) send(ackOf(lost));
  send(ackOf(leaving, { flags: "R" }));
  for (const synAck of [talking, last]) send(ackOf(synAck, { data: "x" }));
  await waitFor("the drops", () => rig.front.drops().accept_queue_full === before + 5);

  const view = new KernelView(rig.front);
  const held = () => [...heldAcks(rig.front)].filter(({ flow }) => flow.localPort === port);
  const detour = new Detour();
  onTestFinished(() => detour.close());
  const repeat = () => net.server.inside(() => finish(repeatSynAcks(view, detour)));
  for (let round = 0; round < 5; round++) {
    repeat();
    expect(held().map(({ flow }) => flow.remotePort)).toEqual([silent.dport]);
    const again = await ask(ackOf(silent), undefined, []);
    expect(again).toMatchObject({ flags: "SA", seq: silent.seq, ack: silent.ack, checksum: "right" });
    expect(again.timestamps.value).toBe(silent.timestamps.value);
  }
  repeat();
  expect(held()).toEqual([]);
});

it.each(FAMILIES)("an IPv%i connection of the kernel's goes on under a new engine listener", async (family) => {
  await start();
  const client = connect(net.client, net.server, { port, family, data: "before" });
  await once(client, "data");
  await rig.listen({ port });
  client.write("after");
  expect(String(await once(client, "data"))).toBe("after");

  const flow = {
    src: net.client.address(family),
    dst: net.server.address(family),
    sport: client.localPort,
    dport: port,
  };
  expect(rig.outcome(syn(flow))).toBe("pass");
  expect(rig.outcome({ ...flow, flags: "R" })).toBe("pass");
  expect(rig.outcome(syn({ ...flow, sport: 1 }))).toBe("engine: syn");
});

it("carries an upload through a stateless handshake", async () => {
  await start({ synCookies: "always" });
  const data = Buffer.alloc(4 << 20, "0123456789abcdefg");
  const { response } = await exchange(net.client, net.server, { port, data, halfClose: true });
  expect(response.equals(data)).toBe(true);
});

it("the repeat of a Fast Open SYN gets no SYN cookie before the kernel has seen the first", async () => {
  await start({ synCookies: "always" });
  const flow = flowTo();
  expect([rig.outcome(fastOpenSyn(flow)), rig.outcome(syn(flow))]).toEqual(["pass", "drop: repeated_syn"]);
});
