import { noObjects } from "../base/objects.js";
import { Queue } from "../base/queue.js";
import { Endpoints } from "../wire/endpoints.js";
import { LinkHeader } from "../wire/link.js";
import { copyBytes } from "../wire/memory.js";
import { readExtension } from "../wire/read-options.js";
import { ACK, Header, RST, type Segment, SYN } from "../wire/segment.js";
import { type Route, writeHeaders } from "../wire/write-frame.js";
import type { Core } from "./core.js";
import { Drop, Event } from "./counters.js";
import { spend, UNUSED } from "./support/rate-limit.js";

const MAX_WAITING = 1024;
const RESETS_PER_SECOND = 1000;

class Reply implements Route {
  readonly link = new LinkHeader();
  readonly endpoints = new Endpoints();
  readonly header = new Header();
}

/** Answers that belong to no Connection, kept until the next `transmit`. */
export class Replies {
  private readonly waiting = new Queue<Reply>();
  private readonly spare: Reply[] = noObjects();
  private resets: number = UNUSED;

  constructor(private readonly core: Core) {}

  /** Queues an answer to the segment and returns its header, for the caller to finish. */
  add(segment: Segment, sequence: number, acknowledgment: number, flags: number): Header | undefined {
    if (this.waiting.length >= MAX_WAITING) {
      this.core.drop(Drop.reply_limit);
      return undefined;
    }
    const reply = this.spare.pop() ?? new Reply();
    reply.link.copyFrom(segment.link);
    reply.endpoints.copyFrom(segment.endpoints);
    reply.header.start(sequence, acknowledgment, flags);
    this.waiting.push(reply);
    return reply.header;
  }

  /** RFC 9293 section 3.10.7.1. */
  reset(segment: Segment): void {
    if (segment.has(RST)) return;
    const resets = spend(this.resets, RESETS_PER_SECOND, this.core.clock);
    if (resets === UNUSED) {
      this.core.drop(Drop.reply_limit);
      return;
    }
    this.resets = resets;
    const header = segment.has(ACK)
      ? this.add(segment, segment.acknowledgment, 0, RST)
      : this.add(segment, 0, segment.end, RST | ACK);
    if (header === undefined) return;
    this.core.count(Event.reset_sent);
    if (readExtension(segment)) copyGuards(segment, header);
  }

  /** False if the sink ran out. */
  flush(): boolean {
    const { sink } = this.core.host;
    for (let reply = this.waiting.peek(); reply !== undefined; reply = this.waiting.peek()) {
      const frame = sink.reserve(reply.link.interfaceIndex, reply.endpoints.ports);
      if (frame < 0) return false;
      this.waiting.shift();
      sink.commit(frame, writeHeaders(sink.memory, frame, reply, reply.header, 0) - frame);
      this.core.count(Event.segment_sent);
      this.spare.push(reply);
    }
    return true;
  }
}

/** RFC 6013 section 7: a reset returns the timestamps and any Cookie-Pair, but never a Cookie. */
function copyGuards(segment: Segment, header: Header): void {
  const seen = segment.options;
  const { options } = header;
  if (!seen.hasTimestamps) return;
  options.setTimestamps(seen.timestampEcho, seen.timestamp);
  if (seen.cookieLength <= 0 || segment.has(SYN)) return;
  options.timestampWords = Math.max(seen.timestampWords, 1);
  options.timestampPrefix.set(seen.echoPrefix);
  options.echoPrefix.set(seen.timestampPrefix);
  options.cookieLength = seen.cookieLength;
  copyBytes(seen.cookie, 0, options.cookie, 0, seen.cookieLength);
}
