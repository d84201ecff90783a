import { constants } from "node:os";
import { afterEach, beforeEach, vi } from "vitest";
import { logTo } from "../../../agent/base/log.js";
import { EPOLLERR, EPOLLHUP, EPOLLIN, EPOLLOUT, EPOLLRDHUP } from "../../../agent/linux/epoll.js";
import { AF_INET, AF_UNIX } from "../../../agent/linux/socket.js";
import { Proxies } from "../../../agent/proxy/proxy.js";
import { formatAddress } from "../../../agent/wire/address.js";
import { MemoryStream } from "../memory-stream.js";

export const { errno } = constants;
export const TCP = { kind: "tcp", host: "198.18.0.10", port: 80 };
export const NAMED = { kind: "tcp", host: "app.test", port: 80 };
export const UNIX = { kind: "unix", path: "/run/app.sock" };

export function useFakeClock() {
  beforeEach(() => void vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] }));
  afterEach(() => void vi.useRealTimers());
}

export const pass = (milliseconds) => vi.advanceTimersByTimeAsync(milliseconds);

/** The proxy's end of a connection as Linux keeps it, with the upstream's moves as methods. */
class FakeSocket {
  /** The names of the calls made on it, in order. */
  calls = [];
  connected = false;
  /** What the send buffer still takes. */
  room = Number.POSITIVE_INFINITY;
  outstanding = 0;
  silence = { milliseconds: 0, ignored: 0 };
  quickAck = true;
  resetOnClose = false;
  /** "FIN" and "RST", as the upstream sees them. */
  endings = [];
  closed = false;
  watched = 0;
  error = 0;
  sent = "";
  /** A read stops at the end of each piece. */
  queue = [];
  atEnd = false;

  constructor(family) {
    this.family = family;
  }

  count(call) {
    return this.calls.filter((each) => each === call).length;
  }

  /** Epoll reports only what was asked for, and errors. */
  signal(events) {
    const reported = events & (this.watched | EPOLLERR | EPOLLHUP);
    if (reported !== 0) this.owner?.onEvents(reported);
  }

  accepts() {
    this.connected = true;
    this.signal(EPOLLOUT);
  }

  says(text, { thenEnds = false } = {}) {
    if (text) this.queue.push((this.queue.pop() ?? "") + text);
    this.atEnd ||= thenEnds;
    this.signal(EPOLLIN | (this.atEnd ? EPOLLRDHUP : 0));
  }

  ends() {
    this.says("", { thenEnds: true });
  }

  reads(room = Number.POSITIVE_INFINITY) {
    this.room = room;
    this.signal(EPOLLOUT);
  }

  failsQuietly(error) {
    this.error = error;
    this.atEnd = this.dead = true;
  }

  fails(error) {
    this.failsQuietly(error);
    this.signal(EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLERR | EPOLLHUP);
  }

  takeError() {
    const { error } = this;
    this.error = 0;
    return error;
  }

  send(from, length) {
    if (this.dead || this.endings.length > 0) return -(this.takeError() || errno.EPIPE);
    const count = this.connected ? Math.min(length, this.room) : 0;
    this.sent += from.toString("latin1", 0, count);
    this.room -= count;
    return count || -errno.EAGAIN;
  }

  receive(into, length) {
    if (this.queue.length === 0) return this.atEnd ? 0 - this.takeError() : -errno.EAGAIN;
    const [piece] = this.queue;
    this.queue.splice(0, 1, ...(piece.length > length ? [piece.slice(length)] : []));
    return into.write(piece.slice(0, length), "latin1");
  }
}

function hostOf({ family, bytes }) {
  if (family === AF_UNIX) return "unix";
  return family === AF_INET ? bytes.subarray(4, 8).join(".") : formatAddress(bytes.subarray(8, 24));
}

/** A proxy whose kernel and resolver are the test's. */
export class Rig {
  /** Every socket that was ever opened, and the open ones by descriptor. */
  sockets = [];
  byDescriptor = [];
  logged = [];
  /** By address or "unix": "accepts", "silent", "refuses", or an errno that `connect` returns. */
  behaviour = {};
  names = {};
  lookups = 0;
  ports = 1000;
  timeWait = new Set();
  descriptors = 1000;
  openError = 0;
  pollerFails = false;

  constructor(upstream = TCP, settings = {}) {
    const { proxyProtocol = "off", keepAliveMs = 0, ...rest } = settings;
    Object.assign(this, rest);
    const log = logTo((level, fields, message) => this.logged.push({ level, message, ...fields }));
    this.proxies = new Proxies(log, {}, this.#host());
    this.service = { kind: "proxy", upstream, proxyProtocol, keepAliveMs };
    this.accept = this.proxies.acceptor(":443", this.service);
  }

  get last() {
    return this.sockets.at(-1);
  }

  get held() {
    return this.sockets.filter((socket) => !socket.closed);
  }

  get drops() {
    return Object.fromEntries(Object.entries(this.proxies.drops()).filter(([, count]) => count > 0));
  }

  get news() {
    return Object.values(this.proxies.news())[0];
  }

  /** A client that acknowledges only when told to. */
  open(request = "", settings = {}) {
    const stream = new MemoryStream({ peerReads: false, ...settings });
    return stream.peerSends(request).handTo(this.accept);
  }

  pair(request = "hello", settings = {}) {
    return { client: this.open(request, settings), upstream: this.last };
  }

  #portIsFree(port, host) {
    return !this.held.some((socket) => socket.host === host && socket.port === port);
  }

  #connect(socket, address) {
    const host = hostOf(address);
    const behaviour = this.behaviour[host] ?? "accepts";
    if (host !== "unix" && socket.port === undefined) {
      let port = 1;
      while (this.timeWait.has(port) || !this.#portIsFree(port, host)) port++;
      if (port > this.ports) return -errno.EADDRNOTAVAIL;
      socket.port = port;
    }
    Object.assign(socket, { host, at: performance.now(), connected: behaviour === "accepts" });
    if (typeof behaviour === "number") return -behaviour;
    if (behaviour === "refuses") socket.failsQuietly(errno.ECONNREFUSED);
    return host === "unix" ? 0 : -errno.EINPROGRESS;
  }

  #host() {
    const anySocket = {
      connect: (socket, address) => this.#connect(socket, address),
      send: (socket, from, length) => socket.send(from, length),
      receive: (socket, into, length) => socket.receive(into, length),
      takeError: (socket) => socket.takeError(),
      widen: (socket) => Object.assign(socket, socket.cannotWiden ? {} : { room: Number.POSITIVE_INFINITY }),
      shutdown: (socket) => {
        socket.endings.push("FIN");
        if (socket.port) this.timeWait.add(socket.port);
      },
      close: (socket) => {
        socket.closed = true;
        if (socket.resetOnClose) socket.endings.push("RST");
        else if (socket.endings.length === 0) socket.endings.push("FIN");
      },
    };
    const tcpAlone = {
      bindPort: (socket, _family, port) => {
        if (!socket.calls.includes("sharePort") || this.foreignPorts?.includes(port)) return -errno.EADDRINUSE;
        socket.port = port;
        return 0;
      },
      localPort: (socket) => socket.port,
      sharePort: () => {},
      noDelay: () => {},
      resetOnClose: (socket, resetOnClose) => Object.assign(socket, { resetOnClose }),
      quickAck: (socket, quickAck) => Object.assign(socket, { quickAck }),
      keepAlive: (socket, keepAlive) => Object.assign(socket, { keepAlive }),
      outstanding: (socket) => socket.outstanding,
      silence: (socket) => socket.silence,
    };
    const sockets = {
      open: (family) => {
        if (this.openError) return -this.openError;
        let fd = 0;
        while (this.byDescriptor[fd]?.closed === false) fd++;
        this.byDescriptor[fd] = new FakeSocket(family);
        this.sockets.push(this.byDescriptor[fd]);
        return fd;
      },
    };
    for (const [name, call] of Object.entries({ ...anySocket, ...tcpAlone })) {
      sockets[name] = (fd, ...values) => {
        const socket = this.byDescriptor[fd];
        if (socket.closed) throw new Error(`${name} on a closed socket`);
        if (name in tcpAlone && socket.family === AF_UNIX) throw new Error(`${name} on a Unix socket`);
        socket.calls.push(name);
        return call(socket, ...values);
      };
    }
    const poller = {
      set: (fd, watched, owner) => {
        Object.assign(this.byDescriptor[fd], { watched, owner }).calls.push("watch");
        return !this.pollerFails;
      },
      forget: (fd) => Object.assign(this.byDescriptor[fd], { owner: undefined }),
      members: () => this.held.flatMap((socket) => socket.owner ?? []),
      close: () => Object.assign(this, { pollerClosed: true }),
    };
    const resolve = async (name) => {
      this.lookups++;
      return (await this.names[name]) ?? Promise.reject(new Error("no such name"));
    };
    return { sockets, poller, resolve, descriptorLimit: () => this.descriptors + 64 };
  }
}
