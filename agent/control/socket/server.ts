import { rmSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { z } from "zod";
import { messageOf, TfoctlError } from "../../base/error.js";
import { duplicateListener } from "../../linux/unix.js";
import { parsePrefix } from "../../wire/address.js";
import { ClientLimit, MAX_CLIENTS, type Refusal, type RefusalCounts } from "../client-limit.js";
import { UsageError } from "../usage-error.js";
import { listenPrivately } from "./listen.js";
import {
  MAX_CONNECTIONS_LISTED,
  MAX_REQUEST_BYTES,
  MAX_TRACE_SAMPLING,
  type Reply,
  type Request,
  type TraceEvent,
  type WireError,
} from "./protocol.js";

/** Events that would queue beyond this for one client are left out and counted. */
const MAX_QUEUED_BYTES = 4 << 20;

const limit = z.int().min(1).max(MAX_CONNECTIONS_LISTED);
const traceSettings = { every: z.int().min(1).max(MAX_TRACE_SAMPLING), frames: z.boolean() };
const where = z.strictObject({
  port: z.int().min(1).max(65535).optional(),
  from: z.string().refine(parsePrefix).optional(),
});

const requestSchema: z.ZodType<Request> = z.union([
  z.object({ command: z.enum(["status", "metrics", "samples", "reload", "keys", "rotate", "upgrade"]) }),
  z.object({ command: z.literal("stop"), now: z.boolean() }),
  z.object({ command: z.literal("conns"), limit }),
  z.object({ command: z.literal("conns_where"), limit, where }),
  z.object({ command: z.literal("kill"), where }),
  z.object({ command: z.literal("trace"), ...traceSettings }),
  z.object({ command: z.literal("trace_where"), ...traceSettings, where }),
]);

const REFUSALS: Record<Refusal, [problem: string, remedy: string]> = {
  too_many: [`The agent is serving ${MAX_CLIENTS} other control clients.`, "Try again, or end a `tfoctl trace`."],
  too_slow: ["The request did not arrive in time.", "Send it as one line, straight after connecting."],
  bad_request: ["The agent does not understand the request.", "Use the same version of tfoctl as the agent."],
};

export interface Caller {
  /** Takes a function, so that an event which has to be left out costs nothing to build. */
  send(event: () => TraceEvent): void;
  /** Resolves when the client hangs up or the server closes. */
  readonly gone: Promise<void>;
}

export type Answer = (request: Request, caller: Caller) => Promise<unknown>;

export class ControlServer {
  private readonly server = createServer({ allowHalfOpen: true }, (socket) => this.welcome(socket));
  private readonly limit: ClientLimit;
  private path: string | undefined;
  private readonly hangUps = new Set<() => void>();

  constructor(
    private readonly answer: Answer,
    refusals: RefusalCounts,
  ) {
    this.limit = new ClientLimit(refusals, (socket, refusal) => {
      const [problem, remedy] = REFUSALS[refusal];
      if (socket.writable) socket.write(lineOf({ error: { code: "TFOCTL_REFUSED", problem, remedy } }));
    });
    // An accept that fails, as when descriptors run out, loses that one client.
    this.server.on("error", () => refusals.too_many++);
  }

  /** With a descriptor, it goes on where another agent's `lend` stopped. */
  async listen(path: string, fd?: number): Promise<void> {
    if (fd === undefined) await listenPrivately(this.server, path);
    else this.server.listen({ fd });
    this.path = path;
  }

  /** Stops accepting, and gives the listening socket to the caller. */
  lend(): number {
    const fd = duplicateListener(this.server);
    this.path = undefined;
    this.server.close();
    return fd;
  }

  /** Removes the socket. Requests in progress, such as the `stop` that led here, still get their answers. */
  close(): void {
    if (this.path !== undefined) rmSync(this.path, { force: true });
    this.path = undefined;
    this.server.close();
    this.limit.dropWaiting();
    for (const hangUp of this.hangUps) hangUp();
  }

  private welcome(socket: Socket): void {
    socket.on("error", () => socket.destroy());
    if (!this.limit.admit(socket)) return;
    let received = Buffer.alloc(0);
    const onEnd = (): void => void socket.destroy();
    const onData = (chunk: Buffer): void => {
      received = Buffer.concat([received, chunk]);
      const end = received.subarray(0, MAX_REQUEST_BYTES).indexOf("\n");
      if (end < 0 && received.length < MAX_REQUEST_BYTES) return;
      socket.off("data", onData).off("end", onEnd);
      const request = end < 0 ? undefined : parseRequest(received.toString("utf8", 0, end));
      if (request) void this.serve(socket, request);
      else this.limit.refuse(socket, "bad_request");
    };
    socket.on("data", onData).on("end", onEnd);
  }

  private async serve(socket: Socket, request: Request): Promise<void> {
    this.limit.serve(socket);
    let hangUp = (): void => {};
    const gone = new Promise<void>((resolve) => {
      hangUp = resolve;
    });
    this.hangUps.add(hangUp);
    socket.on("end", hangUp).on("close", hangUp);
    const reply = await this.answer(request, { send: eventSender(socket), gone }).then(
      (result): Reply => ({ result: result ?? null }),
      (error): Reply => ({ error: toWire(error) }),
    );
    this.hangUps.delete(hangUp);
    socket.end(lineOf(reply), () => socket.destroy());
    this.limit.waitOn(socket);
  }
}

function eventSender(socket: Socket): Caller["send"] {
  let lost = 0;
  socket.on("drain", () => {
    if (lost > 0 && socket.writable) socket.write(lineOf({ event: { lost } }));
    lost = 0;
  });
  return (event) => {
    if (!socket.writable || socket.writableLength > MAX_QUEUED_BYTES) {
      lost++;
      return;
    }
    // One system call for all the events of a batch of packets.
    if (socket.writableCorked === 0) {
      socket.cork();
      setImmediate(() => socket.uncork());
    }
    socket.write(lineOf({ event: event() }));
  };
}

function lineOf(reply: Reply): string {
  return `${JSON.stringify(reply)}\n`;
}

function parseRequest(line: string): Request | undefined {
  try {
    return requestSchema.parse(JSON.parse(line));
  } catch {
    return undefined;
  }
}

function toWire(error: unknown): WireError {
  if (error instanceof TfoctlError) {
    return { code: error.code, problem: error.problem, remedy: error.remedy, usage: error instanceof UsageError };
  }
  return { code: "TFOCTL_FAILED", problem: `The agent failed: ${messageOf(error)}.`, remedy: "Look at its log." };
}
