import { type Aged, AgeList } from "../../base/age-list.js";
import { readExtension } from "../../wire/read-options.js";
import { ACK, FIN, RST, type Segment, SYN } from "../../wire/segment.js";
import { after } from "../../wire/sequence.js";
import type { Core } from "../core.js";
import { Drop, Event } from "../counters.js";
import type { FlowId } from "../flow-table.js";
import type { Listener } from "../listener.js";
import { NEVER } from "../support/clock.js";
import { spend, UNUSED } from "../support/rate-limit.js";
import { Alarm } from "../support/timer-wheel.js";
import type { Tcpct } from "../tcpct/tcpct.js";
import type { Connection } from "./connection.js";
import type { Timestamps } from "./timestamps.js";

/** Twice the maximum segment lifetime, as in Linux. */
const TIME_WAIT_MS = 60_000;
const ACKS_PER_SECOND = 10;

/** All that is left of a connection in TIME-WAIT. */
export class TimeWait implements Aged<TimeWait> {
  readonly endpoints: FlowId;
  readonly listener: Listener | undefined;
  readonly timestamps: Timestamps | undefined;
  readonly tcpct: Tcpct | undefined;
  readonly initialSequence: number;
  readonly sendNext: number;
  readonly receiveNext: number;
  readonly window: number;
  expiry: number = NEVER;
  acks: number = UNUSED;
  older: TimeWait | undefined = undefined;
  newer: TimeWait | undefined = undefined;

  constructor(connection: Connection) {
    const { sender, receiver } = connection;
    this.endpoints = connection.endpoints;
    this.listener = connection.listener;
    this.timestamps = connection.timestamps;
    this.tcpct = connection.tcpct;
    this.initialSequence = sender.initial;
    this.sendNext = sender.next;
    this.receiveNext = receiver.next;
    this.window = Math.min(receiver.window >> receiver.windowShift, 0xffff);
  }
}

/** RFC 6191 section 2: whether a SYN is surely newer than everything in the old connection. */
export function startsNewIncarnation(syn: Segment, timestamps: Timestamps | undefined, receiveNext: number): boolean {
  const { hasTimestamps, timestamp } = syn.options;
  if (hasTimestamps && timestamps?.recent !== timestamp) {
    return timestamps === undefined || after(timestamp, timestamps.recent);
  }
  return after(syn.sequence, (receiveNext - 1) | 0);
}

/** The records in the order of their expiry, so that one timer serves them all. */
export class TimeWaitList {
  private readonly records = new AgeList<TimeWait>();
  private readonly alarm = new Alarm(() => this.expire());

  constructor(private readonly core: Core) {}

  get size(): number {
    return this.records.size;
  }

  /** The record takes the connection's place in the flow table. */
  enter(connection: Connection): void {
    const record = new TimeWait(connection);
    this.core.publish(record);
    this.start(record);
    if (this.size > this.core.limits.timeWait) this.evictOldest();
  }

  /** A new connection takes over the record's flow, which stays published. */
  handOver(record: TimeWait): void {
    this.core.count(Event.time_wait_reused);
    this.unlist(record);
  }

  end(record: TimeWait): void {
    this.unlist(record);
    this.core.withdraw(record);
  }

  evictOldest(): boolean {
    const { oldest } = this.records;
    if (oldest === undefined) return false;
    this.core.count(Event.time_wait_evicted);
    this.end(oldest);
    return true;
  }

  /** RFC 9293 section 3.10.7.4. */
  receive(record: TimeWait, segment: Segment): void {
    const { core } = this;
    const { tcpct, timestamps } = record;
    if (segment.has(RST) && segment.sequence === record.receiveNext && tcpct === undefined) {
      // This is how a client whose SYN could not be told from an old one clears the way.
      this.end(record);
      return;
    }
    core.drop(segment.has(SYN) ? Drop.unexpected_syn : Drop.time_wait);
    if (segment.has(RST)) return;
    if (tcpct !== undefined && (segment.has(SYN) || !readExtension(segment) || tcpct.contradicts(segment.options)))
      return;
    if (segment.end === segment.sequence && segment.sequence === record.receiveNext) return;
    if (segment.has(FIN) && segment.end === record.receiveNext && !timestamps?.isOld(segment.options, core.clock)) {
      this.records.remove(record);
      this.start(record);
    }
    this.acknowledge(record, segment);
  }

  private acknowledge(record: TimeWait, segment: Segment): void {
    const { core } = this;
    const acks = spend(record.acks, ACKS_PER_SECOND, core.clock);
    if (acks === UNUSED) {
      core.drop(Drop.reply_limit);
      return;
    }
    record.acks = acks;
    const header = core.replies.add(segment, record.sendNext, record.receiveNext, ACK);
    if (header === undefined) return;
    header.window = record.window;
    record.timestamps?.stamp(header.options, core.clock);
    record.tcpct?.extend(header.options, true);
  }

  private start(record: TimeWait): void {
    record.expiry = this.core.clock.afterMillis(TIME_WAIT_MS);
    this.records.add(record);
    this.setAlarm();
  }

  private unlist(record: TimeWait): void {
    this.records.remove(record);
    this.setAlarm();
  }

  private setAlarm(): void {
    this.core.wheel.set(this.alarm, this.records.oldest?.expiry ?? NEVER);
  }

  private expire(): void {
    const { records } = this;
    while (records.oldest !== undefined && this.core.clock.reached(records.oldest.expiry)) this.end(records.oldest);
  }
}
