import type { Socket as NetSocket } from "node:net";
import { type Duplex, PassThrough } from "node:stream";
import { createSecureContext, TLSSocket } from "node:tls";
import { addressMethods, handleOf } from "./kernel/tcp-handle.js";
import { Socket } from "./socket.js";

// node:tls and node:http2 put any stream that is not the kernel's inside a wrapper of their own, and ask that for its
// addresses. The wrapper has none, and drops `unref` and the socket options too.

interface Wrapping {
  readonly stream?: unknown;
  readonly _handle?: { readonly _parentWrap?: Wrapping };
}

/** The socket of ours under a TLS socket, or under an HTTP/2 session's. */
export function socketUnder(outer: NetSocket): Socket | undefined {
  const { stream } = (outer as Wrapping)._handle?._parentWrap ?? (outer as Wrapping);
  return stream instanceof Socket ? stream : undefined;
}

function equip(wrapper: NetSocket, socket: Socket): void {
  const ends = {
    get local() {
      return socket.address();
    },
    get remote() {
      return { address: socket.remoteAddress, family: socket.remoteFamily, port: socket.remotePort };
    },
  };
  Object.assign(handleOf(wrapper), {
    ...addressMethods(() => ends),
    ref: () => void socket.ref(),
    unref: () => void socket.unref(),
    setNoDelay: (enable: boolean) => void socket.setNoDelay(enable),
    setKeepAlive: (enable: boolean, seconds: number) => void socket.setKeepAlive(enable, seconds * 1000),
  });
  for (const name of ["fastOpened", "tcpct"] as const)
    Object.defineProperty(wrapper, name, { get: () => socket[name] });
}

let equipping = false;

/**
 * From now on, a wrapper around one of our sockets speaks for it. Libraries such as gRPC hide the server that makes the
 * wrapper, so it is caught as it is made: its constructor assigns `stream`. Other streams' wrappers stay as they are.
 */
export function equipWrappers(): void {
  if (equipping) return;
  equipping = true;
  // Node does not export the class. An empty `ca` spares it the loading of its root certificates.
  const sample = new TLSSocket(new PassThrough() as Duplex as NetSocket, {
    secureContext: createSecureContext({ ca: [] }),
  });
  Object.defineProperty(Object.getPrototypeOf((sample as Wrapping)._handle?._parentWrap), "stream", {
    configurable: true,
    set(this: NetSocket, value: unknown) {
      Object.defineProperty(this, "stream", { value, configurable: true, enumerable: true, writable: true });
      if (value instanceof Socket) equip(this, value);
    },
  });
  sample.destroy();
}
