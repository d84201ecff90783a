import { once } from "node:events";
import { createServer, type Server, Socket } from "node:net";
import { bindKernelListener, readTcpInfo, startKernelConnection, type TcpInfo } from "../../agent/linux/kernel-tcp.js";
import { inetAddress } from "../../agent/linux/socket.js";
import { addressBytes, type Family } from "./addresses.js";
import type { Host } from "./host.js";
import { waitFor } from "./wait.js";

export interface ConnectOptions {
  readonly port: number;
  readonly family?: Family;
  /** Sent first; with `fastOpen`, in the SYN once the kernel holds a cookie. */
  readonly data?: string | Uint8Array;
  readonly fastOpen?: boolean;
  readonly sourceAddress?: string;
  readonly sourcePort?: number;
  readonly receiveBuffer?: number;
}

/** A client socket of the kernel's TCP. It stays open for writing after the server's FIN. */
export class KernelSocket extends Socket {
  readonly #fd: number;
  #lastInfo?: TcpInfo;

  constructor(
    fd: number,
    /** By `performance.now`, just before the SYN. */
    readonly startedAt: number,
  ) {
    super({ fd, readable: true, writable: true, allowHalfOpen: true });
    this.#fd = fd;
  }

  /** From TCP_INFO; after the close, as it last was. */
  get info(): TcpInfo {
    return this.#lastInfo ?? readTcpInfo(this.#fd);
  }

  /** Await this before an `end` with nothing written: shutdown(2) abandons a handshake. */
  async handshake(): Promise<void> {
    await waitFor("the handshake", () => !this.info.connecting);
  }

  override _destroy(error: Error | null, done: (error?: Error | null) => void): void {
    this.#lastInfo = this.info;
    super._destroy(error, done);
  }
}

/** Returns at once; writes wait for the handshake, and a refusal is an "error" event. */
export function connect(client: Host, server: Host, options: ConnectOptions): KernelSocket {
  const { port, family = 4, sourcePort = 0, receiveBuffer } = options;
  const data = Buffer.from(options.data ?? "");
  const { fd, taken, startedAt } = client.inside(() =>
    startKernelConnection({
      local: inetAddress(addressBytes(options.sourceAddress ?? client.address(family)), sourcePort),
      remote: inetAddress(addressBytes(server.address(family)), port),
      synData: options.fastOpen ? data : undefined,
      receiveBuffer,
    }),
  );
  const socket = new KernelSocket(fd, startedAt);
  const forget = client.lab.defer(() => socket.destroy());
  socket.once("close", forget);
  if (taken < data.length) socket.write(data.subarray(taken));
  return socket;
}

export interface Exchange extends TcpInfo {
  readonly response: Buffer;
  /** From just before the SYN. */
  readonly firstByteMs: number;
}

/** Connects, sends `data`, and reads until the server closes. With `halfClose`, a FIN follows the data. */
export async function exchange(
  client: Host,
  server: Host,
  options: ConnectOptions & { readonly halfClose?: boolean; readonly timeoutMs?: number },
): Promise<Exchange> {
  const { timeoutMs = 30_000 } = options;
  const socket = connect(client, server, options);
  const limit = setTimeout(() => socket.destroy(new Error(`No whole answer in ${timeoutMs} ms.`)), timeoutMs);
  const chunks: Buffer[] = [];
  let firstByteMs = Number.NaN;
  socket.on("data", (chunk: Buffer) => {
    if (chunks.push(chunk) === 1) firstByteMs = performance.now() - socket.startedAt;
  });
  try {
    await Promise.all([once(socket, "end"), options.halfClose && socket.handshake().then(() => socket.end())]);
    return { ...socket.info, response: Buffer.concat(chunks), firstByteMs };
  } finally {
    clearTimeout(limit);
    socket.destroy();
  }
}

export interface ServeOptions {
  readonly port: number;
  /** By default, every address of both families. */
  readonly address?: string;
  /** The TCP_FASTOPEN queue; by default Fast Open is off. */
  readonly fastOpenQueue?: number;
  readonly backlog?: number;
}

/** A server of this process on the host's kernel TCP. Its sockets stay open for writing after a client's FIN. */
export async function serve(host: Host, options: ServeOptions, handle: (socket: Socket) => void): Promise<Server> {
  const { port, address = "::", fastOpenQueue = 0, backlog = 1024 } = options;
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    const forget = host.lab.defer(() => socket.destroy());
    // A reset ends that connection and nothing else.
    socket.on("error", () => {}).once("close", forget);
    handle(socket);
  });
  host.lab.defer(() => server.close());
  const fd = host.inside(() => bindKernelListener(inetAddress(addressBytes(address), port), fastOpenQueue));
  await once(server.listen({ fd }, backlog), "listening");
  return server;
}
