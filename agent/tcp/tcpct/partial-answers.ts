import type { Endpoints } from "../../wire/endpoints.js";
import type { Connection } from "../connection/connection.js";
import { evict } from "../connection/lifecycle.js";
import type { Core } from "../core.js";
import { Event } from "../counters.js";

// A SYN-ACK may carry just the start of an answer. The service then runs again for the rest, and RFC 6013 section 6.4
// assumes that it answers the same. One that does not would have its two answers spliced, so this checks.

const MOST_ANSWERS = 4096;
/** A little longer than XDP accepts the ACK(SYN). */
const REMEMBER_SECONDS = 70;

interface PartialAnswer {
  readonly bytes: Uint8Array;
  readonly expiry: number;
}

/** The starts of answers that SYN-ACKs carried lately, oldest first. A SYN-ACK is known by its timestamp. */
export class PartialAnswers {
  private readonly answers = new Map<number, PartialAnswer>();

  constructor(private readonly core: Core) {}

  /** False if the bytes must not be sent: there is no room, or a copy of this SYN was given others. */
  remember(endpoints: Endpoints, timestamp: number, bytes: Uint8Array): boolean {
    const { answers, core } = this;
    for (const [key, { expiry }] of answers) {
      if (expiry > core.clock.seconds) break;
      answers.delete(key);
    }
    const key = core.secrets.flowHash.ofEndpoints(endpoints, timestamp);
    const earlier = answers.get(key);
    if (earlier !== undefined) return Buffer.compare(earlier.bytes, bytes) === 0;
    if (answers.size >= MOST_ANSWERS) return false;
    answers.set(key, { bytes, expiry: core.clock.seconds + REMEMBER_SECONDS });
    return true;
  }

  take(endpoints: Endpoints, timestamp: number): Uint8Array | undefined {
    if (this.answers.size === 0) return undefined;
    const key = this.core.secrets.flowHash.ofEndpoints(endpoints, timestamp);
    const answer = this.answers.get(key);
    this.answers.delete(key);
    return answer?.bytes;
  }
}

/** Checks what the service writes against what the Initiator holds. At a difference, it resets the connection. */
export function repeatsAnswer(connection: Connection, from: Uint8Array, offset: number, length: number): boolean {
  const { tcpct } = connection;
  const expected = tcpct?.partialAnswer;
  if (tcpct === undefined || expected === undefined) return true;
  const count = Math.min(length, expected.length);
  tcpct.partialAnswer = count < expected.length ? expected.subarray(count) : undefined;
  if (Buffer.compare(expected.subarray(0, count), from.subarray(offset, offset + count)) === 0) return true;
  evict(connection, Event.tcpct_answer_changed);
  return false;
}
