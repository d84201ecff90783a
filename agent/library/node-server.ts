import type { Server as NetServer } from "node:net";
import type { TLSSocket } from "node:tls";
import { Socket } from "./socket.js";

/** What a TLS socket would have from the kernel, and what Fast Open adds. */
const PASSED_THROUGH = [
  "localAddress",
  "localFamily",
  "localPort",
  "remoteAddress",
  "remoteFamily",
  "remotePort",
  "fastOpened",
  "tcpct",
] as const satisfies readonly (keyof Socket)[];

/** node:tls asks the kernel for addresses, so over any other stream it has none. Only its handle knows the stream. */
function passAddressesThrough(secure: TLSSocket): void {
  const socket = (secure as { _handle?: { _parentWrap?: { stream?: unknown } } })._handle?._parentWrap?.stream;
  if (!(socket instanceof Socket)) return;
  for (const name of PASSED_THROUGH) Object.defineProperty(secure, name, { value: socket[name], configurable: true });
  secure.address = () => socket.address();
}

/** Makes a node:net, node:http or node:tls server ready for sockets that it did not accept itself. */
export function adopt(server: NetServer): void {
  if (server.listeners("secureConnection").includes(passAddressesThrough)) return;
  server.prependListener("secureConnection", passAddressesThrough);
  // node:http enforces headersTimeout and requestTimeout only from this event on.
  if (!server.listening) server.emit("listening");
}

/** A keep-alive connection between two requests has nothing to finish. */
export function closeIdleConnections(server: NetServer & { closeIdleConnections?(): void }): void {
  server.closeIdleConnections?.();
}
