import { describe, expect, test, vi } from "vitest";
import { EPOLLERR, EPOLLIN, EPOLLOUT, EPOLLRDHUP } from "../../../agent/linux/epoll.js";
import { errno, pass, Rig, TCP, UNIX, useFakeClock } from "./rig.js";

// Events that come late, twice or together.

useFakeClock();
const LARGE = "x".repeat(300_000);

describe("the relay makes no call that it does not need", () => {
  test("to watch for room while writes go through", () => {
    const { client, upstream } = new Rig().pair();
    client.peerSends("more");
    expect([upstream.sent, upstream.watched & EPOLLOUT]).toEqual(["hellomore", 0]);
  });

  test("to send after a header that went whole", () => {
    const { upstream } = new Rig(TCP, { proxyProtocol: "v1" }).pair("");
    expect(upstream.count("send")).toBe(1);
  });

  test("to set the reset that is set already", () => {
    const { client, upstream } = new Rig().pair();
    client.handler.onClose("aborted");
    expect([upstream.endings, upstream.count("resetOnClose")]).toEqual([["RST"], 1]);
  });

  test("to end the request again when the socket has room", () => {
    const { client, upstream } = new Rig().pair();
    client.peerEnds();
    client.handler.onEvents(EPOLLOUT);
    expect(upstream.endings).toEqual(["FIN"]);
  });

  test("for an event that comes between two attempts, or after the close", async () => {
    const rig = new Rig(TCP, { behaviour: { [TCP.host]: "refuses" } });
    const client = rig.open("hello");
    client.handler.onEvents(EPOLLIN | EPOLLERR);
    expect([client.handler.ports, rig.sockets.length]).toEqual([undefined, 1]);
    client.handler.onClose("reset");
    client.handler.onEvents(EPOLLIN | EPOLLOUT | EPOLLERR);
    client.handler.tick(0);
    await pass(1000);
    expect([rig.sockets.length, client.endings, vi.getTimerCount()]).toEqual([1, [], 0]);
  });
});

describe("more than the scratch buffer holds", () => {
  test("follows a header whole", () => {
    const { upstream } = new Rig(TCP, { proxyProtocol: "v1" }).pair(LARGE);
    expect(upstream.sent.split("\r\n")[1].length).toBe(LARGE.length);
  });

  test("is sent for a client that was cut", () => {
    const rig = new Rig();
    const { client, upstream } = rig.pair("a");
    upstream.room = 0;
    client.peerSends(LARGE).handler.onClose("reset");
    expect([upstream.sent.length, rig.drops]).toEqual([1 + LARGE.length, {}]);
  });
});

test("a reset that follows the event of a FIN is no clean end", () => {
  const rig = new Rig();
  const { client, upstream } = rig.pair();
  upstream.failsQuietly(errno.ECONNRESET);
  upstream.signal(EPOLLIN | EPOLLRDHUP);
  expect([client.endings, rig.drops]).toEqual([["abort"], { upstream_reset: 1 }]);
});

test("an error's event does not cost the bytes that a paused client has yet to take", () => {
  const { client, upstream } = new Rig().pair("ask", { sendBuffer: 2 });
  upstream.says("abcd");
  upstream.fails(errno.ECONNRESET);
  expect(upstream.count("takeError")).toBe(0);
  for (const _ of [1, 2]) client.peerAcknowledges();
  expect(`${client.written}`).toBe("abcd");
});

test("a client that keeps sending to an upstream that has failed gains no time by it", async () => {
  const { client, upstream } = new Rig().pair("ask", { sendBuffer: 2 });
  upstream.says("abcd");
  upstream.failsQuietly(errno.ECONNRESET);
  for (let second = 0; second < 62; second++) [client.peerSends("x"), await pass(1000)];
  expect(client.endings).toEqual(["abort"]);
});

test("the last bytes of an upstream that vanished are not judged by its silence again", async () => {
  const rig = new Rig(TCP, { keepAliveMs: 1000 });
  const { client, upstream } = rig.pair();
  upstream.says("last");
  Object.assign(upstream, { outstanding: 1, silence: { milliseconds: 1e6, ignored: 9 } });
  await pass(5000);
  expect([upstream.count("silence"), client.endings, rig.drops]).toEqual([1, [], { upstream_vanished: 1 }]);
});

test("a flush is looked at every 10 ms for a second, and then every second", async () => {
  const { client, upstream } = new Rig().pair();
  upstream.outstanding = 1;
  client.handler.onClose("reset");
  const looks = [];
  for (const _ of [1, 2, 3]) {
    const before = upstream.count("outstanding");
    await pass(1000);
    looks.push(upstream.count("outstanding") - before);
  }
  expect([looks[0] >= 100, looks[1], looks[2]]).toEqual([true, 1, 1]);
});

test("an upstream that fails at once costs no other client its connection", () => {
  const rig = new Rig(UNIX);
  rig.open("first");
  rig.behaviour = { unix: errno.ENOENT };
  const displace = vi.fn();
  const client = rig.open("second", { displace });
  expect([displace.mock.calls, client.endings, rig.news.answer]).toEqual([[], [], "refused"]);
});

test("a spare port that cannot be bound is not connected from", () => {
  const rig = new Rig(TCP, { ports: 1, foreignPorts: [1] });
  const { client, upstream } = rig.pair();
  client.peerEnds();
  upstream.ends();
  rig.open("next");
  const bound = rig.sockets.filter((socket) => socket.count("bindPort") > 0);
  expect(bound.map((socket) => socket.count("connect"))).toEqual([0]);
});
