import type { ClientSocket } from "./client-socket.js";
import type { ConnectOptions } from "./options.js";
import { requireLinux } from "./platform.js";
import { equipWrappers } from "./wrappers.js";

/**
 * Opens a connection with the engine, and resolves when the handshake has ended, so only `data` can ride in the SYN.
 * It needs CAP_NET_RAW and CAP_NET_ADMIN. Under node:http, node:tls and the like, use `createConnection`.
 */
export async function connect(options: ConnectOptions): Promise<ClientSocket> {
  requireLinux("connect", "Use createConnection, which gives plain TCP here.");
  equipWrappers();
  return (await import("./connect.js")).connect(options);
}
