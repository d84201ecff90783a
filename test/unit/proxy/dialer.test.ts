import { describe, expect, test, vi } from "vitest";
import { EPOLLERR, EPOLLIN, EPOLLOUT } from "../../../agent/linux/epoll.js";
import { MOST_SPARE_PORTS, SparePorts } from "../../../agent/proxy/spare-ports.js";
import { errno, NAMED, pass, Rig, TCP, UNIX, useFakeClock } from "./rig.js";

useFakeClock();
const [FIRST, SECOND] = ["198.18.0.21", "2001:db8::22"];
const triedHosts = (rig) => rig.sockets.map((socket) => socket.host);

async function namedRig(behaviour, addresses = [FIRST, SECOND]) {
  const rig = new Rig(NAMED, { names: { [NAMED.host]: addresses }, behaviour });
  await pass(0);
  return rig;
}

describe("an upstream that is away", () => {
  test.each([
    [TCP, { [TCP.host]: "refuses" }],
    [UNIX, { unix: errno.ENOENT }],
  ])("gets the request once when it is back: %o", async (upstream, behaviour) => {
    const rig = new Rig(upstream, { behaviour, proxyProtocol: "v1" });
    const client = rig.open("hello");
    await pass(500);
    client.peerSends(" again").peerEnds();
    expect([rig.news.answer, rig.held]).toEqual(["refused", []]);
    rig.behaviour = {};
    await pass(400);
    expect(rig.sockets.map((socket) => socket.sent).join("")).toMatch(/^PROXY [^\n]*\nhello again$/);
    expect([rig.last.endings, client.endings, rig.drops, rig.news.answer]).toEqual([["FIN"], [], {}, "accepted"]);
  });

  test("is tried less and less often, for three seconds", async () => {
    const rig = new Rig(TCP, { behaviour: { [TCP.host]: "refuses" } });
    await pass(1000);
    const client = rig.open("hello");
    await pass(2990);
    expect(client.endings).toEqual([]);
    await pass(10);
    const times = rig.sockets.map((socket) => Math.round((socket.at - 1000) / 100));
    expect(times).toEqual([0, 0, 1, 2, 4, 8, 12, 16, 20, 24, 28, 30]);
    expect([client.endings, rig.held, vi.getTimerCount()]).toEqual([["abort"], [], 0]);
    expect(rig.logged).toMatchObject([{ reason: "upstream_unreachable", error: "ECONNREFUSED" }]);
  });

  test("is tried again after a refusal that comes later", async () => {
    const rig = new Rig(TCP, { behaviour: { [TCP.host]: "silent" } });
    const client = rig.open("hello");
    rig.last.fails(errno.EHOSTUNREACH);
    expect(rig.news.answer).toBe("unreachable");
    await pass(40);
    rig.last.accepts();
    expect([rig.sockets.map((socket) => socket.sent), client.endings]).toEqual([["", "hello"], []]);
  });

  test("has ten seconds if it is silent", async () => {
    const rig = new Rig(TCP, { behaviour: { [TCP.host]: "silent" } });
    const client = rig.open();
    await pass(9999);
    expect([client.endings, rig.news.answer]).toEqual([[], "unknown"]);
    await pass(1001);
    expect([client.endings, rig.sockets.length, rig.held]).toEqual([["abort"], 1, []]);
    expect([rig.drops, rig.news.answer]).toEqual([{ upstream_timeout: 1 }, "timeout"]);
  });

  test.each(["silent", "refuses"])("is left alone once the client has gone (%s)", async (behaviour) => {
    const rig = new Rig(TCP, { behaviour: { [TCP.host]: behaviour } });
    rig.open("hello").handler.onClose("reset");
    await pass(20_000);
    expect([rig.sockets.length, rig.last.endings, rig.drops]).toEqual([1, ["RST"], {}]);
  });
});

test.each([
  ["ECONNRESET", ["abort"]],
  ["EPIPE", ["end", "abort"]],
])("an upstream that accepted and then failed with %s is not tried again", async (error, endings) => {
  const rig = new Rig(TCP, { behaviour: { [TCP.host]: "silent" } });
  const { client, upstream } = rig.pair("");
  upstream.queue = ["go away"];
  upstream.failsQuietly(errno[error]);
  upstream.signal(EPOLLERR);
  client.peerAcknowledges();
  await pass(5000);
  expect([`${client.written}`, client.endings, rig.sockets.length]).toEqual(["go away", endings, 1]);
});

test("a greeting that comes with the handshake is read", async () => {
  const { client, upstream } = new Rig().pair("");
  upstream.queue = ["220 ready"];
  upstream.signal(EPOLLIN | EPOLLOUT);
  await pass(20_000);
  expect([`${client.written}`, client.endings, upstream.count("takeError")]).toEqual(["220 ready", [], 0]);
});

describe("a name's addresses", () => {
  test.each(["refuses", errno.ENETUNREACH, errno.EADDRNOTAVAIL])(
    "are tried in turn after %s, and the one that accepted stays first",
    async (behaviour) => {
      const rig = await namedRig({ [FIRST]: behaviour });
      expect([rig.pair().upstream.sent, rig.pair().upstream.sent]).toEqual(["hello", "hello"]);
      expect([triedHosts(rig), rig.news.addresses]).toEqual([
        [FIRST, SECOND, SECOND],
        [SECOND, FIRST],
      ]);
    },
  );

  test("do not wait long for a silent one, unless it is the last", async () => {
    const rig = await namedRig({ [FIRST]: "silent", [SECOND]: "silent" });
    rig.open("hello");
    await pass(1999);
    expect(triedHosts(rig)).toEqual([FIRST]);
    await pass(1001);
    expect(triedHosts(rig)).toEqual([FIRST, SECOND]);
    await pass(6000);
    rig.last.accepts();
    expect([rig.last.sent, rig.held.length]).toEqual(["hello", 1]);
  });

  test("fail with the first one's error", async () => {
    const rig = await namedRig({ [FIRST]: "refuses", [SECOND]: errno.EADDRNOTAVAIL });
    rig.open("hello");
    await pass(3000);
    expect([rig.drops, rig.news.answer]).toEqual([{ upstream_unreachable: 1 }, "refused"]);
  });

  test("are looked up again for a client that waits", async () => {
    const rig = await namedRig({ [FIRST]: "refuses" }, [FIRST]);
    rig.names[NAMED.host] = [SECOND];
    rig.open("hello");
    await pass(2000);
    expect([rig.last.host, rig.last.sent]).toEqual([SECOND, "hello"]);
  });

  test("are awaited for ten seconds from a slow resolver", async () => {
    const slow = new Promise((resolve) => setTimeout(resolve, 14_000, [FIRST]));
    const rig = new Rig(NAMED, { names: { [NAMED.host]: slow } });
    const early = rig.open("early");
    await pass(5000);
    const late = rig.open("late");
    await pass(9500);
    expect([early.endings, late.endings, rig.last.sent]).toEqual([["abort"], [], "late"]);
  });

  test("that do not exist cost a client three seconds", async () => {
    const rig = await namedRig({}, null);
    const client = rig.open("hello");
    await pass(3000);
    expect([client.endings, rig.drops, rig.news.answer]).toEqual([["abort"], { upstream_unresolved: 1 }, "unresolved"]);
  });
});

describe("a full Unix backlog", () => {
  test("is tried by the first in line alone, and lets clients in in order", async () => {
    const rig = new Rig(UNIX, { behaviour: { unix: errno.EAGAIN } });
    for (const request of ["1", "2", "3"]) rig.open(request);
    await pass(5);
    expect([rig.sockets.length, rig.held]).toEqual([6, []]);
    rig.behaviour = {};
    rig.open("4");
    await pass(1);
    expect(rig.held.map((socket) => socket.sent)).toEqual(["1", "2", "3", "4"]);
  });

  test("is given up after ten seconds", async () => {
    const rig = new Rig(UNIX, { behaviour: { unix: errno.EAGAIN } });
    const client = rig.open();
    vi.advanceTimersByTime(9999);
    expect(client.endings).toEqual([]);
    await pass(1);
    expect([client.endings, rig.drops, rig.news.answer]).toEqual([["abort"], { upstream_busy: 1 }, "busy"]);
  });
});

describe("local ports", () => {
  function converse(rig) {
    const { client, upstream } = rig.pair();
    client.peerEnds();
    upstream.ends();
    return upstream;
  }

  test("in TIME-WAIT are taken over, newest first, and only while the kernel has none", async () => {
    const rig = new Rig(TCP, { ports: 3 });
    const used = Array.from({ length: 6 }, () => converse(rig));
    expect(used.map((socket) => socket.port)).toEqual([1, 2, 3, 3, 3, 3]);
    expect(used.map((socket) => socket.count("localPort"))).toEqual([1, 1, 1, 0, 0, 0]);
    expect([used[0].count("sharePort"), rig.sockets.length, rig.drops]).toEqual([1, 7, {}]);
    rig.timeWait.clear();
    await pass(1000);
    expect([converse(rig).count("bindPort"), converse(rig).count("bindPort")]).toEqual([0, 0]);
  });

  test("that another program has taken are passed over", () => {
    const rig = new Rig(TCP, { ports: 3, foreignPorts: [2, 3] });
    expect(Array.from({ length: 4 }, () => converse(rig).port)).toEqual([1, 2, 3, 1]);
  });

  test("that leave no TIME-WAIT are not kept", () => {
    const rig = new Rig(TCP, { ports: 1 });
    rig.open("hello").handler.onClose("reset");
    rig.open("hello");
    expect([rig.open("hello").endings, rig.sockets.length]).toEqual([["abort"], 3]);
  });

  test("are waited for if others hold them all", async () => {
    const rig = new Rig(TCP, { ports: 1 });
    rig.open("hello").handler.onClose("reset");
    rig.ports = 0;
    const client = rig.open("hello");
    expect(client.endings).toEqual([]);
    await pass(3000);
    expect(rig.drops).toEqual({ no_ports: 1 });
  });

  test("are remembered up to a bound", () => {
    const spare = new SparePorts();
    for (let port = 1; port <= MOST_SPARE_PORTS + 1; port++) spare.add(port);
    spare.noteShortage();
    const taken = Array.from({ length: MOST_SPARE_PORTS + 1 }, () => spare.take());
    expect([taken[0], ...taken.slice(-2)]).toEqual([MOST_SPARE_PORTS + 1, 2, 0]);
  });
});

describe.each([
  ["no_ports", { ports: 2 }],
  ["no_descriptors", { descriptors: 2 }],
])("at %s", (reason, limit) => {
  /** Stands in for the engine, which picks among the handlers that hold the thing. */
  const displacing = (clients) =>
    vi.fn((scarcity) => clients.map((each) => each.handler).find((each) => scarcity.isHeldBy(each)));

  test("the greatest holder is turned away at once", () => {
    const rig = new Rig(TCP, limit);
    const clients = [rig.open("1"), rig.open("2"), rig.open("3")];
    expect([clients.map((client) => client.endings), rig.drops]).toEqual([[[], [], ["abort"]], { [reason]: 1 }]);
    expect([rig.held.length, rig.news.answer]).toEqual([2, "accepted"]);
  });

  test("another source takes the place of one who holds the thing, even in a handshake", () => {
    const rig = new Rig(TCP, limit);
    const gone = rig.open("0");
    gone.handler.onClose("reset");
    const displace = displacing([gone, rig.open(), rig.open("2")]);
    rig.open("3", { displace });
    expect([rig.held.map((socket) => socket.sent), rig.sockets[1].endings]).toEqual([["2", "3"], ["RST"]]);
  });

  test("a fast open displaces nobody until its handshake has ended", async () => {
    const rig = new Rig(TCP, limit);
    const displace = displacing([rig.open("1"), rig.open("2")]);
    const [real, forged] = ["3", "4"].map((request) => rig.open(request, { displace, established: false }));
    await pass(100);
    expect(displace).not.toHaveBeenCalled();
    real.established = true;
    await pass(2900);
    expect([rig.held.map((socket) => socket.sent), forged.endings]).toEqual([["2", "3"], ["abort"]]);
    expect(rig.drops).toEqual({ [reason]: 1 });
  });

  test("a relay that has outlived its client goes first", () => {
    const rig = new Rig(TCP, limit);
    const displace = displacing([rig.open("1")]);
    const { client, upstream } = rig.pair("2");
    upstream.outstanding = 1;
    client.handler.onClose("reset");
    rig.open("3", { displace });
    expect([rig.held.map((socket) => socket.sent), rig.drops]).toEqual([["1", "3"], { upstream_stalled: 1 }]);
  });

  test("room that does not help is not made again in the same round", async () => {
    const rig = new Rig(TCP, limit);
    for (const request of ["1", "2"]) rig.open(request);
    const displace = vi.fn(() => ({ onClose() {} }));
    rig.open("3", { displace });
    expect(displace).toHaveBeenCalledTimes(1);
    await pass(40);
    expect(displace).toHaveBeenCalledTimes(2);
  });
});

test("a port to one upstream is no use to another", () => {
  const rig = new Rig(TCP, { ports: 1 });
  const { client, upstream } = rig.pair();
  upstream.outstanding = 1;
  client.handler.onClose("reset");
  rig.accept = rig.proxies.acceptor(":80", { ...rig.service, upstream: { ...TCP, host: FIRST } });
  rig.open("1");
  expect([rig.open("2").endings, upstream.closed]).toEqual([["abort"], false]);
});

test.each(["EMFILE", "ENFILE", "ENOBUFS", "ENOMEM"])("%s from the kernel counts as no_descriptors", (error) => {
  const rig = new Rig(TCP, { openError: errno[error] });
  expect([rig.open().endings, rig.logged]).toMatchObject([["abort"], [{ reason: "no_descriptors", error }]]);
});

test("closing the proxy resets every client, whatever it waits for", async () => {
  const rig = await namedRig({ unix: errno.EAGAIN, [TCP.host]: "refuses" });
  const clients = [rig.open("open"), rig.open()];
  for (const upstream of [UNIX, TCP]) {
    rig.accept = rig.proxies.acceptor(":80", { ...rig.service, upstream });
    clients.push(rig.open("1"), rig.open("2"));
    rig.proxies.retain([rig.service]);
  }
  rig.proxies.close();
  expect(clients.map((client) => client.endings)).toEqual(Array(6).fill(["abort"]));
  await pass(1000);
  expect([rig.held, rig.pollerClosed, vi.getTimerCount()]).toEqual([[], true, 0]);
});
