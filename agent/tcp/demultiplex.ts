import { Verdict, VerdictKind } from "../abi/verdict.js";
import { IcmpError, readIcmp } from "../wire/icmp.js";
import type { Memory } from "../wire/memory.js";
import { readPacket, readTcp } from "../wire/read-frame.js";
import { ACK, FIN, RST, Segment, SYN } from "../wire/segment.js";
import { plus } from "../wire/sequence.js";
import { Connection } from "./connection/connection.js";
import { describe, fail, finish } from "./connection/lifecycle.js";
import { CLOSING, LAST_ACK } from "./connection/state.js";
import { startsNewIncarnation, type TimeWait } from "./connection/time-wait.js";
import type { Core } from "./core.js";
import { Drop, Event } from "./counters.js";
import { acceptSyn } from "./handshake/passive-open.js";
import { acceptCookieAck } from "./handshake/syn-cookie.js";
import { receiveIcmpError } from "./receive/icmp.js";
import { receiveSegment } from "./receive/input.js";
import { acceptCookiePair } from "./tcpct/responder.js";
import { beginTransaction } from "./tcpct/transaction.js";
import { VerdictView } from "./verdict.js";

const Kind = VerdictKind.code;
const CONTROL = SYN | ACK | RST | FIN;

type Entry = Connection | TimeWait | undefined;

/** Checks an arriving frame, and takes it to its flow or to the handshake that its verdict names. */
export class Demultiplexer {
  private readonly verdict = new VerdictView();
  private readonly segment = new Segment();
  private readonly icmpError = new IcmpError();

  constructor(
    private readonly core: Core,
    private readonly partialChecksums: boolean,
  ) {}

  receive(memory: Memory, offset: number, length: number): void {
    const { core, segment, verdict, icmpError } = this;
    verdict.moveTo(memory, offset);
    const icmp = verdict.kind === Kind.icmp;
    const flaw =
      readPacket(segment, memory, offset + Verdict.size, length - Verdict.size) ??
      (icmp ? readIcmp(segment, icmpError) : readTcp(segment, this.partialChecksums));
    if (flaw !== undefined) {
      core.drop(Drop[flaw]);
      return;
    }
    verdict.readRoute(segment.link);
    const endpoints = icmp ? icmpError.endpoints : segment.endpoints;
    try {
      const entry = core.flows.find(endpoints);
      if (!icmp) this.route(entry);
      else if (!(entry instanceof Connection && receiveIcmpError(entry, icmpError))) core.drop(Drop.icmp_ignored);
    } catch (error) {
      core.drop(Drop.fault);
      const entry = core.flows.find(endpoints);
      if (entry instanceof Connection) fail(entry, error);
      else core.host.warn({ remote: endpoints.remote, error: describe(error) }, "A segment was dropped after a fault");
    }
  }

  private route(entry: Entry): void {
    const { core, segment, verdict } = this;
    const control = segment.flags & CONTROL;
    const acknowledgesSyn = (control & ~FIN) === ACK;
    core.count(Event.segment_received);
    switch (verdict.kind) {
      case Kind.segment:
        this.toFlow(entry);
        return;
      case Kind.follower:
        if (entry instanceof Connection) receiveSegment(entry, segment);
        else core.drop(Drop.early_follower);
        return;
      case Kind.syn:
        if (control !== SYN) break;
        this.onSyn(entry);
        return;
      case Kind.cookieAck:
        if (!acknowledgesSyn) break;
        this.onCookieAck(entry);
        return;
      case Kind.tcpctSyn:
        if (control !== SYN) break;
        beginTransaction(core, segment, verdict);
        return;
      case Kind.tcpctAck:
        if (!acknowledgesSyn) break;
        acceptCookiePair(core, segment, verdict, entry);
        return;
    }
    core.drop(Drop.bad_flags);
  }

  private toFlow(entry: Entry): void {
    const { core, segment } = this;
    if (entry instanceof Connection) {
      receiveSegment(entry, segment);
    } else if (entry !== undefined && this.asksForAnotherServer(entry)) {
      core.drop(Drop.unexpected_syn);
      core.timeWait.end(entry);
    } else if (entry !== undefined) {
      core.timeWait.receive(entry, segment);
    } else {
      core.drop(Drop.no_connection);
      core.replies.reset(segment);
    }
  }

  /** XDP calls a SYN a mere segment once its listener is gone. Without the record, its repeat goes to the kernel. */
  private asksForAnotherServer({ timestamps, receiveNext }: TimeWait): boolean {
    const { segment } = this;
    return (segment.flags & CONTROL) === SYN && startsNewIncarnation(segment, timestamps, receiveNext);
  }

  private onSyn(entry: Entry): void {
    const { core, segment, verdict } = this;
    if (entry instanceof Connection) {
      if (!awaitsLastAck(entry) || !startsNewIncarnation(segment, entry.timestamps, entry.receiver.next)) {
        receiveSegment(entry, segment);
        return;
      }
      // The client has moved on, so its last ACK was lost.
      finish(entry, true);
      this.onSyn(core.flows.find(segment.endpoints));
    } else if (entry === undefined || startsNewIncarnation(segment, entry.timestamps, entry.receiveNext)) {
      acceptSyn(core, segment, verdict, entry);
    } else {
      core.timeWait.receive(entry, segment);
    }
  }

  private onCookieAck(entry: Entry): void {
    const { core, segment, verdict } = this;
    const initialSequence = plus(segment.acknowledgment, -1);
    if (entry instanceof Connection) {
      // A repeated SYN may have been answered both by us and by XDP. The client chose XDP's answer.
      const superseded =
        (entry.handshake?.holdsHalfOpen || awaitsLastAck(entry)) && entry.sender.initial !== initialSequence;
      if (superseded) acceptCookieAck(core, segment, verdict, entry);
      else receiveSegment(entry, segment);
    } else if (entry?.initialSequence === initialSequence) {
      core.timeWait.receive(entry, segment);
    } else {
      acceptCookieAck(core, segment, verdict, entry);
    }
  }
}

/** Everything has been exchanged but the ACK of our FIN. */
function awaitsLastAck(connection: Connection): boolean {
  const closing = connection.state === LAST_ACK || connection.state === CLOSING;
  return closing && connection.sender.queued === 0 && connection.tcpct === undefined;
}
