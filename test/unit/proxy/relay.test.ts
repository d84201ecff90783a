import { describe, expect, test, vi } from "vitest";
import { EPOLLERR, EPOLLHUP, EPOLLIN, EPOLLPRI, EPOLLRDHUP } from "../../../agent/linux/epoll.js";
import { MOST_ORPHANS } from "../../../agent/proxy/room.js";
import { errno, pass, Rig, TCP, UNIX, useFakeClock } from "./rig.js";

useFakeClock();
const V1 = "PROXY TCP4 198.18.0.2 198.18.0.1 50000 443\r\n";

describe.each([
  ["TCP", TCP],
  ["Unix", UNIX],
])("with a %s upstream", (_, kind) => {
  test("the client may end first", async () => {
    const rig = new Rig(kind);
    const { client, upstream } = rig.pair("ques");
    client.peerSends("tion").peerEnds();
    expect([upstream.sent, upstream.endings, upstream.closed]).toEqual(["question", ["FIN"], false]);
    await pass(600_000);
    upstream.says("answer", { thenEnds: true });
    expect([`${client.written}`, client.endings]).toEqual(["answer", ["end", "release"]]);
    client.handler.onClose("closed");
    expect([upstream.endings, rig.held, rig.drops, upstream.owner]).toEqual([["FIN"], [], {}, undefined]);
  });

  test("the upstream may end first, and go on reading", () => {
    const rig = new Rig(kind);
    const { client, upstream } = rig.pair("a");
    upstream.ends();
    expect([client.endings, upstream.endings]).toEqual([["end"], []]);
    client.peerSends("b").peerEnds();
    expect([upstream.sent, upstream.endings, client.endings]).toEqual(["ab", ["FIN"], ["end", "release"]]);
    expect([rig.held, upstream.count("shutdown")]).toEqual([[], 0]);
  });

  test("what the socket does not take stays in the stream, and the FIN behind it", () => {
    const { client, upstream } = new Rig(kind).pair("a");
    upstream.room = 2;
    client.peerSends("bcdef").peerSends("g").peerEnds();
    upstream.says("x");
    expect([upstream.sent, client.readable, upstream.endings, upstream.count("send")]).toEqual(["abc", 4, [], 2]);
    upstream.reads(0);
    upstream.reads(1);
    expect([upstream.sent, upstream.count("watch")]).toEqual(["abcd", 2]);
    upstream.reads();
    expect([upstream.sent, upstream.endings]).toEqual(["abcdefg", ["FIN"]]);
  });

  test("what the stream does not take stays in the socket, for as long as the client pauses", async () => {
    const { client, upstream } = new Rig(kind, { keepAliveMs: 1000 }).pair("a", { sendBuffer: 4 });
    upstream.says("0123456789", { thenEnds: true });
    await pass(600_000);
    expect([`${client.written}`, client.endings, upstream.count("receive")]).toEqual(["0123", [], 1]);
    client.peerAcknowledges();
    client.peerAcknowledges();
    expect([`${client.written}`, client.endings]).toEqual(["0123456789", ["end"]]);
  });

  test("more than the scratch buffer holds passes each way", () => {
    const text = "0123456".repeat(30_000);
    const { client, upstream } = new Rig(kind).pair(text);
    upstream.says(text);
    expect([upstream.sent === text, `${client.written}` === text]).toEqual([true, true]);
  });

  test("an idle connection keeps no timer", async () => {
    new Rig(kind, { keepAliveMs: 1000 }).pair();
    await pass(1000);
    expect(vi.getTimerCount()).toBe(0);
  });
});

describe("a short connection", () => {
  test("takes few calls", () => {
    const { client, upstream } = new Rig().pair();
    upstream.says("answer", { thenEnds: true });
    client.peerEnds();
    const opening = ["resetOnClose", "quickAck", "connect", "send", "watch"];
    expect(upstream.calls).toEqual([...opening, "receive", "resetOnClose", "close"]);
  });

  test("holds its ACK back for the request, and no longer once the answer has begun", () => {
    const { upstream } = new Rig().pair();
    expect(upstream.quickAck).toBe(false);
    upstream.says("head");
    expect(upstream.quickAck).toBe(true);
    upstream.says("body");
    expect([upstream.count("quickAck"), upstream.count("receive")]).toEqual([2, 2]);
  });

  test("holds no ACK back from an upstream that speaks first", () => {
    const { client, upstream } = new Rig().pair("");
    upstream.accepts();
    upstream.says("220 ready");
    expect([`${client.written}`, upstream.count("quickAck"), upstream.count("watch")]).toEqual(["220 ready", 0, 1]);
  });

  test("turns Nagle's algorithm off before its second write", () => {
    const { client, upstream } = new Rig().pair();
    client.peerSends("2").peerSends("3");
    expect(upstream.calls.filter((call) => /send|noDelay/.test(call))).toEqual(["send", "noDelay", "send", "send"]);
  });
});

test.each([
  ["TCP's urgent mark", TCP, EPOLLPRI],
  ["a Unix socket", UNIX, 0],
])("a short read proves nothing at %s", (_, kind, events) => {
  const { client, upstream } = new Rig(kind).pair("a", { sendBuffer: 100, unacknowledged: 100 });
  upstream.queue = ["one ", "two"];
  upstream.signal(EPOLLIN | events);
  upstream.ends();
  client.peerAcknowledges();
  expect([`${client.written}`, client.endings]).toEqual(["one two", ["end"]]);
});

describe("the PROXY header", () => {
  test.each([1, 10, V1.length, V1.length + 1])(
    "leaves once and whole when the socket takes %i bytes at a time",
    (room) => {
      const rig = new Rig(TCP, { proxyProtocol: "v1", behaviour: { [TCP.host]: "silent" } });
      const { client, upstream } = rig.pair("hello");
      client.peerEnds();
      upstream.room = room;
      upstream.accepts();
      while (upstream.endings.length === 0 && upstream.room === 0) upstream.reads(room);
      expect([upstream.sent, upstream.endings]).toEqual([`${V1}hello`, ["FIN"]]);
    },
  );

  const SIGNATURE = "0d0a0d0a000d0a515549540a21";
  const IPV6 = { family: 6, remoteAddress: "2001:db8::2", localAddress: "2001:db8::1" };
  const ipv6 = (last) => `20010db8${last.padStart(24, "0")}`;
  test.each([
    [{}, "11 000c c6120002 c6120001 c350 01bb"],
    [{ fastOpened: true }, "11 0010 c6120002 c6120001 c350 01bb e0 0001 31"],
    [IPV6, `21 0024 ${ipv6("2")} ${ipv6("1")} c350 01bb`],
  ])("of version 2 is sent for a silent client with %o", (settings, hex) => {
    const { upstream } = new Rig(TCP, { proxyProtocol: "v2" }).pair("", settings);
    expect(Buffer.from(upstream.sent, "latin1").toString("hex")).toBe(SIGNATURE + hex.replaceAll(" ", ""));
  });
});

describe("when the upstream is cut", () => {
  test.each([
    ["ECONNRESET", "upstream_reset"],
    ["ETIMEDOUT", "upstream_vanished"],
  ])("by %s, the client gets every byte and then a reset", async (error, reason) => {
    const rig = new Rig();
    const { client, upstream } = rig.pair("a", { sendBuffer: 4 });
    upstream.queue = ["012345"];
    upstream.fails(errno[error]);
    client.peerAcknowledges();
    await pass(500);
    expect([`${client.written}`, client.endings]).toEqual(["012345", []]);
    client.peerAcknowledges();
    await pass(10);
    expect([client.endings, rig.held, rig.drops]).toEqual([["abort"], [], { [reason]: 1 }]);
    const where = { listener: ":443", upstream: "198.18.0.10:80", client: "198.18.0.2:50000" };
    expect(rig.logged).toMatchObject([{ level: "warn", ...where, reason, error }]);
  });

  test("and a write finds it, the read that returns 0 is no end", () => {
    const rig = new Rig();
    const { client, upstream } = rig.pair();
    upstream.failsQuietly(errno.ECONNRESET);
    client.peerSends("more");
    expect([client.endings, rig.drops]).toEqual([["abort"], { upstream_reset: 1 }]);
  });

  test("and a write finds it, the FIN of the same event is no end", () => {
    const { client, upstream } = new Rig().pair("a", { sendBuffer: 4, unacknowledged: 4 });
    upstream.says("xy", { thenEnds: true });
    upstream.failsQuietly(errno.ECONNRESET);
    client.peerSends("more").peerAcknowledges();
    expect([`${client.written}`, client.endings]).toEqual(["xy", []]);
  });

  test.each([EPOLLERR, EPOLLHUP])("event %i alone wakes a blocked write, and a read", (event) => {
    const rig = new Rig();
    const blocked = rig.pair("a", { sendBuffer: 0 });
    blocked.upstream.room = 0;
    blocked.client.peerSends("b");
    const reading = rig.pair();
    for (const { upstream } of [blocked, reading]) {
      upstream.failsQuietly(errno.ECONNRESET);
      upstream.signal(event);
    }
    expect(rig.drops).toEqual({ upstream_reset: 2 });
  });

  test("a client may pause over the last bytes", async () => {
    const { client, upstream } = new Rig().pair();
    upstream.says("why");
    upstream.fails(errno.ECONNRESET);
    await pass(200_000);
    expect([client.endings, upstream.count("outstanding") < 400]).toEqual([[], true]);
    client.peerAcknowledges();
    await pass(1000);
    expect(client.endings).toEqual(["abort"]);
  });

  test("a client that sends and never reads is reset a minute after its last progress", async () => {
    const rig = new Rig();
    const { client, upstream } = rig.pair("a", { sendBuffer: 2 });
    upstream.says("012345");
    await pass(5000);
    upstream.failsQuietly(errno.ECONNRESET);
    client.peerSends("more");
    await pass(30_000);
    client.peerAcknowledges();
    await pass(59_000);
    expect(client.endings).toEqual([]);
    await pass(1000);
    expect([client.endings, rig.drops]).toEqual([["abort"], { upstream_reset: 1 }]);
  });

  test("after its FIN, the whole answer keeps its end, and the reset follows", async () => {
    const rig = new Rig();
    const { client, upstream } = rig.pair();
    upstream.says("bye", { thenEnds: true });
    upstream.fails(errno.EPIPE);
    expect(client.endings).toEqual(["end"]);
    client.peerAcknowledges();
    await pass(10);
    expect([client.endings, rig.drops]).toEqual([["end", "abort"], { upstream_reset: 1 }]);
    expect(rig.logged).toMatchObject([{ level: "debug", error: "EPIPE" }]);
  });

  test("after its FIN, the error keeps its name", () => {
    const rig = new Rig();
    rig.pair().upstream.ends();
    rig.last.fails(errno.ETIMEDOUT);
    expect([rig.drops, rig.held]).toEqual([{ upstream_vanished: 1 }, []]);
  });

  test("a Unix upstream that only stopped reading may finish its answer", () => {
    const { client, upstream } = new Rig(UNIX).pair();
    upstream.dead = true;
    client.peerSends("more");
    upstream.says("an");
    upstream.says("swer", { thenEnds: true });
    expect([`${client.written}`, client.endings]).toEqual(["answer", ["end"]]);
  });

  test("a Unix upstream's reset counts even after EPIPE", () => {
    const rig = new Rig(UNIX);
    const { client, upstream } = rig.pair();
    upstream.dead = true;
    client.peerSends("more");
    upstream.fails(errno.ECONNRESET);
    expect([client.endings, rig.drops]).toEqual([["abort"], { upstream_reset: 1 }]);
  });

  test("the client's close frees the socket at once", () => {
    const rig = new Rig();
    const { client, upstream } = rig.pair();
    upstream.says("why");
    upstream.outstanding = 5;
    upstream.fails(errno.ECONNRESET);
    client.handler.onClose("reset");
    expect(rig.held).toEqual([]);
  });
});

describe("when the client is cut", () => {
  const cutWithBytesInFlight = (rig) => {
    const { client, upstream } = rig.pair();
    upstream.outstanding = 5;
    client.handler.onClose("reset");
    return { client, upstream };
  };

  test("the socket would reset by itself until the client's stream has ended, and no longer", () => {
    const { client, upstream } = new Rig().pair();
    expect(upstream.resetOnClose).toBe(true);
    client.peerEnds();
    expect(upstream.resetOnClose).toBe(false);
    client.handler.onClose("reset");
    expect(upstream.endings).toEqual(["FIN", "RST"]);
  });

  test.each([
    ["reset", "RST"],
    ["timed_out", "RST"],
    ["closed", "FIN"],
  ])("%s reaches the upstream as %s", (reason, ending) => {
    const { client, upstream } = new Rig().pair();
    client.handler.onClose(reason);
    expect([upstream.endings, client.endings, upstream.count("widen")]).toEqual([[ending], [], 0]);
  });

  test("the reset waits until the upstream has the client's bytes, whose answer is discarded", async () => {
    const rig = new Rig();
    const { client, upstream } = cutWithBytesInFlight(rig);
    upstream.says("echo");
    await pass(500);
    expect([upstream.endings, upstream.queue, `${client.written}`]).toEqual([[], [], ""]);
    upstream.outstanding = 0;
    await pass(10);
    expect([upstream.endings, client.endings, rig.drops]).toEqual([["RST"], [], {}]);
  });

  test.each([
    [false, "abcdef", {}],
    [true, "abcd", { upstream_stalled: 1 }],
  ])("bytes left in the stream are sent, or counted (the buffer stays narrow: %s)", (cannotWiden, sent, drops) => {
    const rig = new Rig();
    const { client, upstream } = rig.pair("a");
    upstream.room = 2;
    client.peerSends("bcdef");
    Object.assign(upstream, { cannotWiden, room: 1 });
    client.handler.onClose("reset");
    expect([upstream.sent, upstream.endings, rig.drops]).toEqual([sent, ["RST"], drops]);
  });

  test("by the engine, nothing lingers", () => {
    const { client, upstream } = new Rig().pair();
    upstream.outstanding = 5;
    client.handler.onClose("aborted");
    expect(upstream.endings).toEqual(["RST"]);
  });

  test("an upstream has a minute to take the bytes", async () => {
    const rig = new Rig();
    await pass(5000);
    const { client, upstream } = cutWithBytesInFlight(rig);
    client.unacknowledged = 1;
    await pass(59_000);
    expect(upstream.endings).toEqual([]);
    await pass(2000);
    expect([upstream.endings, rig.drops]).toEqual([["RST"], { upstream_stalled: 1 }]);
  });

  test("an upstream that resets or vanishes meanwhile is let go", async () => {
    const rig = new Rig(TCP, { keepAliveMs: 1000 });
    cutWithBytesInFlight(rig).upstream.fails(errno.ECONNRESET);
    expect(rig.held).toEqual([]);
    cutWithBytesInFlight(rig).upstream.silence = { milliseconds: 7000, ignored: 2 };
    await pass(10);
    expect([rig.held, rig.drops]).toEqual([[], { upstream_vanished: 1 }]);
  });

  test("the oldest of too many such relays goes", () => {
    const rig = new Rig(UNIX, { descriptors: 2000 });
    rig.accept = rig.proxies.acceptor(":80", { ...rig.service, upstream: TCP });
    // The fake kernel's search for a port is slow, so each socket gives its own back.
    const cut = () => Object.assign(cutWithBytesInFlight(rig).upstream, { port: 0 });
    cut().fails(errno.ECONNRESET);
    const sockets = Array.from({ length: MOST_ORPHANS + 1 }, cut);
    expect([sockets[0].endings, rig.held.length, rig.drops]).toEqual([["RST"], MOST_ORPHANS, { upstream_stalled: 1 }]);
  });
});

describe("after the upstream's FIN", () => {
  test("a client has a minute from its last byte", async () => {
    const rig = new Rig();
    const { client, upstream } = rig.pair();
    await pass(100_000);
    upstream.ends();
    await pass(59_000);
    client.peerSends("still here");
    await pass(59_000);
    expect(client.endings).toEqual(["end"]);
    await pass(1000);
    expect([client.endings, upstream.endings, rig.drops]).toEqual([["end", "abort"], ["RST"], { half_closed_idle: 1 }]);
    expect(rig.logged[0].error).toBeUndefined();
  });

  test("the minute does not run while either side is slow to read", async () => {
    const rig = new Rig();
    const [slowClient, slowUpstream] = [rig.pair(), rig.pair()];
    slowClient.upstream.says("answer", { thenEnds: true });
    slowUpstream.upstream.room = 0;
    slowUpstream.client.peerSends("more");
    slowUpstream.upstream.ends();
    await pass(200_000);
    slowClient.client.peerAcknowledges();
    slowUpstream.upstream.reads();
    await pass(59_000);
    expect(rig.drops).toEqual({});
    await pass(1000);
    expect(rig.drops).toEqual({ half_closed_idle: 2 });
  });

  test("a later event ends nothing twice", () => {
    const { client, upstream } = new Rig().pair();
    upstream.ends();
    upstream.signal(EPOLLIN | EPOLLRDHUP);
    expect(client.endings).toEqual(["end"]);
  });
});

describe("keep_alive", () => {
  test.each([
    [0, undefined],
    [1500, { idleSeconds: 2, intervalSeconds: 2, probes: 6 }],
    [120_000, { idleSeconds: 120, intervalSeconds: 10, probes: 6 }],
    [86_400_000, { idleSeconds: 32_767, intervalSeconds: 10, probes: 6 }],
  ])("of %i ms is set once, on a socket that lasts", async (keepAliveMs, expected) => {
    const { client, upstream } = new Rig(TCP, { keepAliveMs }).pair();
    await pass(1000);
    expect(upstream.keepAlive).toEqual(expected);
    client.peerSends("more");
    await pass(1000);
    expect(upstream.count("keepAlive")).toBe(expected ? 1 : 0);
  });

  test.each([
    ["ignores retransmissions for the whole limit", 2000, 5, { milliseconds: 14_000, ignored: 2 }, true],
    ["is just short of the limit", 2000, 5, { milliseconds: 13_999, ignored: 9 }, false],
    ["pauses, and answers each probe", 2000, 5, { milliseconds: 120_000, ignored: 1 }, false],
    ["is idle, and so the kernel's to judge", 2000, 0, { milliseconds: 120_000, ignored: 9 }, false],
    ["is not to be probed", 0, 5, { milliseconds: 120_000, ignored: 9 }, false],
  ])("judges an upstream that %s", async (_, keepAliveMs, outstanding, silence, vanished) => {
    const rig = new Rig(TCP, { keepAliveMs });
    const { client, upstream } = rig.pair();
    await pass(5000);
    upstream.outstanding = outstanding;
    client.peerSends("more");
    await pass(500);
    upstream.silence = silence;
    await pass(1000);
    expect([client.endings, rig.drops]).toEqual(vanished ? [["abort"], { upstream_vanished: 1 }] : [[], {}]);
    expect(vi.getTimerCount()).toBe(Number(!vanished && outstanding > 0 && keepAliveMs > 0));
  });

  test("covers a FIN that is never acknowledged, and delivers what had come", async () => {
    const rig = new Rig(TCP, { keepAliveMs: 1000 });
    const { client, upstream } = rig.pair("a", { sendBuffer: 2 });
    upstream.says("012");
    await pass(5000);
    Object.assign(upstream, { outstanding: 1, silence: { milliseconds: 7000, ignored: 2 } });
    client.peerEnds();
    await pass(3000);
    client.peerAcknowledges();
    client.peerAcknowledges();
    await pass(10);
    expect([`${client.written}`, client.endings, rig.drops]).toEqual(["012", ["abort"], { upstream_vanished: 1 }]);
  });
});

test("a socket that cannot be watched is dropped, at any stage", () => {
  const rig = new Rig();
  const { client: blocked, upstream } = rig.pair();
  upstream.room = 0;
  rig.pollerFails = true;
  const clients = [blocked.peerSends("more"), rig.open(), rig.open("hello")];
  expect(clients.map((client) => client.endings)).toEqual([["abort"], ["abort"], ["abort"]]);
  expect([rig.held, rig.drops]).toEqual([[], { no_descriptors: 3 }]);
});
