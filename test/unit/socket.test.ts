import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { setImmediate as turn } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { Socket } from "../../agent/library/socket.js";
import { MemoryStream } from "./memory-stream.js";

function open(settings = {}, ownerSettings = {}) {
  const owner = { allowHalfOpen: false, setReferenced() {}, socketClosed: vi.fn(), ...ownerSettings };
  const stream = new MemoryStream(settings);
  const socket = new Socket(stream, owner);
  stream.handTo(() => new Socket.Handler(socket));
  return { stream, socket, owner };
}

const closed = (socket) => new Promise((resolve) => socket.once("close", resolve));

test("has the addresses of a net.Socket", () => {
  const { socket } = open({ fastOpened: true });
  expect(socket).toMatchObject({ remoteAddress: "198.18.0.2", remotePort: 50000, remoteFamily: "IPv4" });
  expect(socket).toMatchObject({ fastOpened: true, readyState: "open", localPort: 443 });
  expect(socket.address()).toEqual({ address: "198.18.0.1", family: "IPv4", port: 443 });
});

test("a reader that pauses leaves the bytes in the engine, which closes the window", async () => {
  const payload = randomBytes(1 << 20);
  const { stream, socket } = open();
  stream.peerSends(payload).peerEnds();
  await turn();
  expect(stream.readable).toBeGreaterThan(payload.length * 0.8);
  expect(Buffer.concat(await socket.toArray()).equals(payload)).toBe(true);
  expect(socket.bytesRead).toBe(payload.length);
});

test.each([10, 10_000, 100_000])("text of %i characters survives a full send buffer", async (length) => {
  const { stream, socket } = open({ sendBuffer: 7 + (length >> 3) });
  const [first, second] = ["é€".repeat(length / 2), "x".repeat(length)];
  socket.write(first);
  open().socket.write("another socket's text");
  socket.end(second);
  expect(stream.endings).toEqual([]);
  await once(socket, "finish");
  expect(`${stream.written}`).toBe(first + second);
  expect(socket.bytesWritten).toBe(stream.written.length);
});

test("write returns false until the peer takes the bytes", async () => {
  const { stream, socket } = open({ peerReads: false, sendBuffer: 100_000 });
  expect(socket.write(Buffer.alloc(150_000))).toBe(false);
  await turn();
  expect(socket.writableNeedDrain).toBe(true);
  stream.peerAcknowledges();
  expect([socket.writableNeedDrain, stream.written.length]).toEqual([false, 150_000]);
});

test("the peer's end closes a socket that nobody reads", async () => {
  const { stream, socket, owner } = open();
  stream.peerEnds();
  expect(await closed(socket)).toBe(false);
  expect(stream.endings).toEqual(["end", "release"]);
  expect(owner.socketClosed).toHaveBeenCalledOnce();
});

test("with allowHalfOpen it writes after the peer's end", async () => {
  const { stream, socket } = open({}, { allowHalfOpen: true });
  stream.peerEnds();
  await once(socket, "end");
  await turn();
  expect(socket.readyState).toBe("writeOnly");
  await closed(socket.end("late"));
  expect(`${stream.written}`).toBe("late");
});

test.each([
  ["reset", "ECONNRESET"],
  ["timed_out", "ETIMEDOUT"],
  ["unreachable", "EHOSTUNREACH"],
  ["aborted", "ECONNABORTED"],
])("%s is the error %s, also for a waiting write", async (reason, code) => {
  const { stream, socket } = open({ peerReads: false, sendBuffer: 1 });
  const written = new Promise((resolve) => socket.write("blocked", resolve));
  stream.handler.onClose(reason);
  expect((await once(socket, "error"))[0]).toMatchObject({ code, syscall: "read" });
  expect(await written).toMatchObject({ code });
});

test("a reset that nobody listens for only closes the socket", async () => {
  const { stream, socket } = open();
  stream.handler.onClose("reset");
  expect(await closed(socket)).toBe(true);
});

test("destroy delivers whole writes, and resets rather than cut one short", () => {
  const whole = open();
  whole.socket.write("all of it");
  whole.socket.destroy();
  const cut = open({ sendBuffer: 3 });
  cut.socket.write("all of it");
  cut.socket.destroy();
  expect([whole.stream.endings, cut.stream.endings]).toEqual([["release"], ["abort"]]);
});

test("traffic puts the timeout off, and 0 cancels it", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const { stream, socket } = open();
  const onTimeout = vi.fn();
  socket.on("timeout", onTimeout).setTimeout(100);
  vi.advanceTimersByTime(99);
  stream.peerSends("x");
  vi.advanceTimersByTime(99);
  expect(onTimeout).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect([onTimeout.mock.calls.length, socket.destroyed]).toEqual([1, false]);
  socket.setTimeout(100).setTimeout(0);
  vi.advanceTimersByTime(1000);
  expect(onTimeout).toHaveBeenCalledOnce();
});

test("waitForHandshake resolves with the last ACK, and rejects if that never comes", async () => {
  const [real, forged] = [open({ established: false }), open({ established: false })];
  const waits = Promise.allSettled([real.socket.waitForHandshake(), forged.socket.waitForHandshake()]);
  real.stream.established = true;
  real.stream.handler.onEstablished();
  forged.stream.handler.onClose("timed_out");
  expect(await waits).toMatchObject([{ status: "fulfilled" }, { reason: { code: "ETIMEDOUT" } }]);
  await expect(forged.socket.waitForHandshake()).rejects.toMatchObject({ code: "ETIMEDOUT" });
});

test("node:http serves pipelined requests on it", async () => {
  const { stream, socket } = open();
  createServer((request, response) => response.end(`${request.url} ${request.socket.remoteAddress}\n`)).emit(
    "connection",
    socket,
  );
  stream.peerSends("GET /a HTTP/1.1\r\nHost: x\r\n\r\nGET /b HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n");
  await closed(socket);
  expect(`${stream.written}`).toMatch(/^HTTP.*\/a 198.18.0.2\nHTTP.*\/b 198.18.0.2\n$/s);
});

test("a close that did not wait for our end gives the bytes and the end, and fails only a later write", async () => {
  const { stream, socket } = open({}, { allowHalfOpen: true });
  stream.peerSends("whole answer").sendBuffer = 0;
  stream.handler.onClose("closed");
  const [[answer]] = await Promise.all([once(socket, "data"), once(socket, "end")]);
  expect([`${answer}`, socket.destroyed]).toEqual(["whole answer", false]);
  socket.write("late");
  expect((await once(socket, "error"))[0]).toMatchObject({ code: "EPIPE", syscall: "write" });
});

test.each([50, 10_000])("a paused reader gets its %i bytes before the reset's error", async (length) => {
  const { stream, socket } = open();
  stream.peerSends(Buffer.alloc(socket.pause() && length)).handler.onClose("reset");
  await turn();
  await turn();
  let read = 0;
  socket.on("data", (chunk) => (read += chunk.length)).resume();
  expect([(await once(socket, "error"))[0].code, read]).toEqual(["ECONNRESET", length]);
});

test.each([
  ["nobody reads", () => {}],
  ["the reader wants more than came", (socket) => socket.on("readable", () => socket.read(100))],
  ["the program writes", (socket) => socket.pause().write("late")],
])("unread bytes do not hold a reset back if %s", async (_, use) => {
  const { stream, socket } = open({ sendBuffer: 0 });
  stream.peerSends("unread").handler.onClose("reset");
  use(socket);
  expect(await closed(socket)).toBe(true);
});

test.each([
  [100, "release"],
  [500_000, "abort"],
])("destroy with %i bytes unread is a %s, as in node:net", (length, ending) => {
  const { stream, socket } = open();
  stream.peerSends(Buffer.alloc(length));
  socket.destroy();
  expect(stream.endings).toEqual([ending]);
});
