import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import type { Family } from "./addresses.js";
import { type Exchange, exchange } from "./kernel-tcp.js";
import type { Network } from "./network.js";

export const REQUEST = "GET / HTTP/1.0\r\n\r\n";
export const GREETING = "hello from the lab\n";
export const ANSWER = `HTTP/1.1 200 OK\r\nContent-Length: ${GREETING.length}\r\nConnection: close\r\n\r\n${GREETING}`;

/** The smallest web server: a handler for `serve`. */
export function answerRequest(socket: Socket): void {
  socket.once("data", () => socket.end(ANSWER));
}

export interface RequestOptions {
  readonly port: number;
  readonly family?: Family;
  readonly fastOpen: boolean;
  readonly count: number;
  /** How many are in progress at once. */
  readonly lanes?: number;
  readonly timeoutMs?: number;
}

export interface RequestResults {
  /** Those that got GREETING. The rest failed, timed out or got something else. */
  readonly answered: number;
  /** Those of them whose SYN data was acknowledged. */
  readonly fastOpened: number;
  readonly firstByteMs: number[];
}

/** Asks for "/" on `count` new connections of the client's kernel. */
export async function makeRequests({ client, server }: Network, options: RequestOptions): Promise<RequestResults> {
  const { count, lanes = 1, timeoutMs = 10_000 } = options;
  const answers: Exchange[] = [];
  let started = 0;
  const runLane = async (lane: number): Promise<void> => {
    // Lanes that ran in step would wait for each other's processing.
    await sleep(lane * 3);
    while (started++ < count) {
      const answer = await exchange(client, server, { ...options, data: REQUEST, timeoutMs }).catch(() => undefined);
      if (answer?.response.toString().endsWith(`\r\n\r\n${GREETING}`)) answers.push(answer);
    }
  };
  await Promise.all(Array.from({ length: lanes }, (_, lane) => runLane(lane)));
  return {
    answered: answers.length,
    fastOpened: answers.filter((answer) => answer.synDataAcked).length,
    firstByteMs: answers.map((answer) => answer.firstByteMs),
  };
}
