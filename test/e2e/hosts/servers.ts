import { once } from "node:events";
import { createServer, type Socket } from "node:net";
import {
  addressOf,
  bind,
  check,
  SOCK_CLOEXEC,
  SOL_SOCKET,
  setSocketOption,
  socket,
} from "../../../agent/linux/libc.js";
import { AF_INET6, IPPROTO_TCP, inetAddress, SOCK_STREAM } from "../../../agent/linux/socket.js";
import { ANSWER, type Host, waitFor } from "../../support/index.js";

export const IPPROTO_MPTCP = 262;
export const IP_TOS = [0, 1] as const;
export const IPV6_TCLASS = [41, 67] as const;
export const IP_TTL = [0, 2] as const;
export const IPV6_UNICAST_HOPS = [41, 16] as const;
export const SO = { receiveBuffer: 8, reusePort: 15, bindToDevice: 25, mark: 36, attachReusePortFilter: 51 };
export const TCP = {
  maxSegment: 2,
  deferAccept: 9,
  windowClamp: 10,
  md5Key: 14,
  fastOpen: 23,
  saveSyn: 27,
  savedSyn: 28,
  fastOpenKey: 33,
};
/** Takes several segments, of which only the first fits in a SYN. */
export const UPLOAD = Buffer.from(`POST / HTTP/1.0\r\n\r\n${"x".repeat(6000)}.`);

export type SocketOption = [level: number, name: number, value: number | ArrayBufferView];

export interface ServerSpec {
  protocol?: number;
  options?: SocketOption[];
  /** They share the port. */
  sockets?: number;
  backlog?: number;
  /** In place of reading UPLOAD. */
  answer?(connection: Socket): unknown;
  /** Gets the sockets, once all listen. */
  prepare?(...descriptors: number[]): void;
}

function answerUpload(connection: Socket): void {
  const chunks: Buffer[] = [];
  connection.on("error", () => {});
  connection.on("data", (chunk) => {
    chunks.push(chunk);
    if (Buffer.concat(chunks).equals(UPLOAD)) connection.end(ANSWER);
  });
}

/** A server on all addresses, with Fast Open and a short backlog. It answers only the whole of UPLOAD. */
export async function serveUploads(host: Host, port: number, spec: ServerSpec = {}): Promise<void> {
  const { protocol = 0, options = [], sockets = 1, backlog = 64, answer = answerUpload, prepare } = spec;
  const { bytes } = inetAddress(new Uint8Array(16), port);
  const descriptors = Array.from({ length: sockets }, () =>
    host.inside(() => check("socket", socket(AF_INET6, SOCK_STREAM | SOCK_CLOEXEC, protocol))),
  );
  for (const fd of descriptors) {
    const shared: SocketOption[] = sockets > 1 ? [[SOL_SOCKET, SO.reusePort, 1]] : [];
    for (const option of [...shared, [IPPROTO_TCP, TCP.fastOpen, 64], ...options] as SocketOption[])
      setSocketOption(fd, ...option);
    check("bind", bind(fd, bytes, bytes.length));
    const server = createServer(answer);
    host.lab.defer(() => server.close());
    await once(server.listen({ fd }, backlog), "listening");
  }
  prepare?.(...descriptors);
}

/** Has a classic BPF program send every flow to the group's second socket. */
export function steerToSecond(fd: number): void {
  const program = BigUint64Array.of(1n, 0n, 0x06n | (1n << 32n));
  program[1] = addressOf(program.subarray(2));
  setSocketOption(fd, SOL_SOCKET, SO.attachReusePortFilter, program.subarray(0, 2));
}

/** A server that greets each client, with room for two in its accept queue. It accepts none until it gets SIGCONT. */
export async function startStalled(host: Host, port: number) {
  const program = `require("net").createServer((client) => client.on("error", () => {}).write("hello"))
    .listen({ port: ${port}, backlog: 1 }, () => console.log("ready"))`;
  const application = host.spawn([process.execPath, "-e", program]);
  await application.untilOutput(/ready/);
  application.signal("SIGSTOP");
  await waitFor("the stop", () => /^T/.test(host.exec(["ps", "-o", "stat=", "-p", String(application.pid)])));
  return application;
}
