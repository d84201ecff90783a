// server STACK HANDLER PORT [SECRET_FILE]: one handler on the library or on node:net. Any line of input asks what it has used.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:net";
import type { Duplex } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { ANSWER } from "../../../cli/lab/requests.js";
import { takeOrders } from "./orders.js";
import { DOWNLOAD_BYTES } from "./pattern.js";

const WRITE_BYTES = 256 << 10;
const answer = Buffer.from(ANSWER);
let file: Buffer | undefined;
let connections = 0;

// The handlers are shared functions, so that the memory of a connection is the stack's alone.
function ignore(): void {}

function sendAnswer(this: Duplex): void {
  this.end(answer);
}

function sendBack(this: Duplex, chunk: Buffer): void {
  if (!this.write(chunk)) this.pause().once("drain", this.resume);
}

function sendFile(this: Duplex): void {
  file ??= readFileSync("download");
  const body = file;
  let sent = 0;
  const pump = (): void => {
    let room = true;
    for (; room && sent < body.length; sent += WRITE_BYTES) room = this.write(body.subarray(sent, sent + WRITE_BYTES));
    if (sent < body.length) this.once("drain", pump);
  };
  this.write(`HTTP/1.1 200 OK\r\nContent-Length: ${body.length}\r\n\r\n`);
  pump();
}

let received = 0;

/** Answers with a byte for each whole file. */
function count(this: Duplex, chunk: Buffer): void {
  received += chunk.length;
  if (received % DOWNLOAD_BYTES === 0) this.write(".");
}

const [stack, handler, port, secretFile] = process.argv.slice(2);
const HANDLERS: Record<string, (chunk: Buffer) => void> = { answer: sendAnswer, count, echo: sendBack, file: sendFile };
const onData = HANDLERS[handler];

function accept(socket: Duplex): void {
  connections++;
  socket.on("error", ignore).on("data", onData);
}

if (stack === "tfoctl") {
  // By the package's name, as a user would import it.
  const library = await import(stack as string);
  const options = {
    interface: "eth0",
    listen: `:${port}`,
    fastOpen: true,
    maxConnections: 200_000,
    // The flood's counter swallows all TCP, so probes would go unanswered, and cost the server its connections.
    keepAlive: "0s",
    keys: secretFile ? { secretFile } : {},
  };
  await library.createServer(options, accept).listen();
} else {
  await once(createServer({ noDelay: true }, accept).listen({ port: Number(port), backlog: 4096 }), "listening");
}

// Exiting by call lets --cpu-prof write its profile.
process.on("SIGTERM", () => process.exit());
await takeOrders(async (line) => {
  for (let pass = 0; line === "memory" && pass < 3; pass++) {
    gc?.();
    await sleep(50);
  }
  const { user, system } = process.cpuUsage();
  const { heapUsed, external, rss } = process.memoryUsage();
  return { connections, cpuMicroseconds: user + system, liveBytes: heapUsed + external, residentBytes: rss };
});
