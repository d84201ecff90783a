import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { Server, type Socket } from "node:net";
import { messageOf, TfoctlError } from "../../base/error.js";
import { duplicateListener } from "../../linux/unix.js";
import { ClientLimit, type RefusalCounts } from "../client-limit.js";
import { splitHostPort } from "../config/values.js";
import { codeOf, reasonOf } from "../os-error.js";
import { checked } from "../setup.js";
import { METRICS_CONTENT_TYPE } from "./render.js";

export interface MetricsServer {
  /** Stops accepting, and gives the listening socket to the caller. */
  lend(): number;
  close(): void;
}

export interface Monitored {
  metrics(): Promise<string>;
  /** Empty while all is well. */
  troubles(): Promise<string[]>;
}

/** Serves GET /metrics and GET /healthz on a kernel socket, one request a connection. `fd` is one that was lent. */
export async function serveMetrics(
  listen: string,
  agent: Monitored,
  refusals: RefusalCounts,
  fd?: number,
): Promise<MetricsServer> {
  const limit = new ClientLimit(refusals);
  const server = createServer({ maxHeaderSize: 8192 }, (request, response) => respond(request, response, agent));
  server.maxRequestsPerSocket = 1;
  server.on("connection", (socket) => limit.admit(socket));
  server.on("clientError", (error, socket) => {
    // Only the parser's errors are the client's request; the rest are its going away.
    if (codeOf(error)?.startsWith("HPE_")) limit.refuse(socket as Socket, "bad_request");
    else socket.destroy();
  });
  const { host, port } = checked(splitHostPort(listen));
  try {
    await once(server.listen(fd === undefined ? { host: host || undefined, port } : { fd }), "listening");
  } catch (error) {
    const remedy = "Set the metrics address to one that this host has, with a free port.";
    throw new TfoctlError("TFOCTL_METRICS_LISTEN", `Cannot serve metrics on ${listen}: ${reasonOf(error)}.`, remedy);
  }
  server.on("error", () => refusals.too_many++);
  return {
    lend() {
      const copy = duplicateListener(server);
      // An HTTP server's own `close` would also drop clients whose requests are on their way.
      Server.prototype.close.call(server);
      return copy;
    },
    close() {
      server.close();
      limit.dropWaiting();
    },
  };
}

async function respond(request: IncomingMessage, response: ServerResponse, agent: Monitored) {
  const reply = (status: number, body: string, headers = {}): void => {
    response.writeHead(status, { "Content-Type": "text/plain", Connection: "close", ...headers }).end(body);
  };
  const path = request.url?.split("?")[0];
  if (path !== "/metrics" && path !== "/healthz")
    return reply(404, "The metrics are at /metrics, and the health check is at /healthz.\n");
  if (request.method !== "GET" && request.method !== "HEAD") return reply(405, "Use GET.\n", { Allow: "GET, HEAD" });
  try {
    if (path === "/metrics") return reply(200, await agent.metrics(), { "Content-Type": METRICS_CONTENT_TYPE });
    const troubles = await agent.troubles();
    reply(troubles.length > 0 ? 503 : 200, `${troubles.join("\n") || "ok"}\n`, { "Cache-Control": "no-store" });
  } catch (error) {
    reply(503, `${messageOf(error)}\n`);
  }
}
