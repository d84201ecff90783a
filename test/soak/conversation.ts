// What the soak's clients and servers say: a length, then random bytes, all of which come back.
import { randomBytes, randomInt } from "node:crypto";
import type { Duplex } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";

const LENGTH_BYTES = 4;
/** As a length: the server closes only after the client has. */
export const ENDLESS = 0xffff_ffff;
const STALL_MS = 45_000;
const PAUSE_MS = 10;
/** Most fit in a SYN; some take a few windows, and a few make the buffers grow. */
const SIZE_LIMITS = [...Array(30).fill(1000), ...Array(9).fill(60_000), 1_000_000];
const BULK_BYTES = 32 << 20;
const ENDINGS = ["client closes", "client closes", "server closes", "server closes", "client leaves"] as const;

export interface Failure {
  readonly kind: "corrupt" | "stalled" | "cut";
  readonly detail: string;
  /** By the wall clock, which all processes share. */
  readonly from: number;
  readonly to: number;
}

export interface Tally {
  completed: number;
  /** Those of them that did use Fast Open or TCPCT, or for a plain client neither. */
  ofItsKind: number;
  bytes: number;
  readonly failures: Failure[];
}

export interface Opened {
  readonly socket: Duplex;
  isOfItsKind(): boolean;
}

/** Resolves after the handshake, having sent `first`. */
export type Open = (first: Buffer) => Promise<Opened>;

type Conversation = (open: Open, tally: Tally) => Promise<void>;

export const emptyTally = (): Tally => ({ completed: 0, ofItsKind: 0, bytes: 0, failures: [] });

const pick = <Item>(items: readonly Item[]): Item => items[randomInt(items.length)];

class Corruption extends Error {}
class Stall extends Error {}

/** The server's side: echoes, and closes after the announced length. */
export function echoAnnounced(socket: Duplex): void {
  let head = Buffer.alloc(0);
  let echoed = 0;
  socket.pipe(socket);
  socket.on("data", (chunk: Buffer) => {
    if (head.length < LENGTH_BYTES) head = Buffer.concat([head, chunk.subarray(0, LENGTH_BYTES)]);
    echoed += chunk.length;
    if (head.length >= LENGTH_BYTES && echoed === head.readUInt32BE()) socket.end();
  });
}

/** Compares what arrives with `sent`. It reads to the stream's end, or else stops once `enough` has come. */
export async function readBack(socket: Duplex, sent: Buffer, enough = Number.POSITIVE_INFINITY): Promise<number> {
  let received = 0;
  const where = (): string => `after ${received} of ${sent.length} bytes`;
  const limit = setTimeout(() => socket.destroy(new Stall(`No progress ${where()}`)), STALL_MS);
  try {
    for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
      if (!chunk.equals(sent.subarray(received, received + chunk.length)))
        throw new Corruption(`Wrong bytes ${where()}`);
      received += chunk.length;
      limit.refresh();
      if (received >= enough) return received;
    }
    if (received < sent.length) throw new Error(`The stream ended ${where()}`);
    return received;
  } finally {
    clearTimeout(limit);
  }
}

async function converseBriefly(open: Open, tally: Tally): Promise<void> {
  const sent = randomBytes(randomInt(LENGTH_BYTES, pick(SIZE_LIMITS)));
  const ending = pick(ENDINGS);
  sent.writeUInt32BE(ending === "client closes" ? ENDLESS : sent.length);
  const { socket, isOfItsKind } = await open(sent);
  try {
    if (ending === "client closes") socket.end();
    const received = await readBack(socket, sent, ending === "client leaves" ? sent.length / 2 : undefined);
    tally.bytes += received;
    tally.completed++;
    if (isOfItsKind()) tally.ofItsKind++;
  } finally {
    socket.destroy();
  }
}

/** Sends more than every buffer on the way holds, and reads nothing until `pause` is over. */
export function withPause(pause: () => Promise<unknown>): Conversation {
  const sent = randomBytes(BULK_BYTES);
  sent.writeUInt32BE(ENDLESS);
  return async (open, tally) => {
    const { socket, isOfItsKind } = await open(sent);
    try {
      socket.end();
      await pause();
      tally.bytes += await readBack(socket, sent);
      tally.completed++;
      if (isOfItsKind()) tally.ofItsKind++;
    } finally {
      socket.destroy();
    }
  };
}

export function failureOf(error: unknown, from: number): Failure {
  const kind = error instanceof Corruption ? "corrupt" : error instanceof Stall ? "stalled" : "cut";
  return { kind, detail: String(error), from, to: Date.now() };
}

/** Holds one conversation after another. */
export async function converseUntil(
  stop: AbortSignal,
  open: Open,
  converse: Conversation = converseBriefly,
): Promise<Tally> {
  const tally = emptyTally();
  while (!stop.aborted) {
    const from = Date.now();
    await converse(open, tally).catch((error) => tally.failures.push(failureOf(error, from)));
    await sleep(PAUSE_MS);
  }
  return tally;
}
