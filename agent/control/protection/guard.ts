import { formatAddress, isIpv4 } from "../../wire/address.js";
import type { WatchedHandshake } from "../../xdp/kernel-view.js";
import type { Admission } from "./firewall/admission.js";

/** Failures of this many sources, within the window and with no success among them, condemn an address. */
const CROWD = { beyondGuessing: 3, any: 24, windowMs: 2000 };
/** The window for failures that are no guesses, of clients that the firewall admits. */
const UNEXPLAINED_MS = 60_000;
/** One sure failure is acted on if no success follows it for `quietMs`. After a false alarm, none is for `doubtMs`. */
const LONE = { quietMs: 600, doubtMs: 3_600_000 };
/** A ban may be lifted, so it is soon judged again. */
const SPARED_MS = { onTrial: 600_000, blocked: 60_000 };
const MOST_SPARED = 1024;
const MOST_ADDRESSES = 64;
const MOST_WITNESSES = 16;
/** Each new try costs some clients a connection, so tries grow rare. */
const CEDED_MS = { onSuspicion: 10_000, first: 60_000, longest: 3_600_000 };

/** What became of a sampled handshake. */
export interface HandshakeOutcome extends Pick<WatchedHandshake, "flow" | "trial" | "proof"> {
  readonly result: "connected" | "connected_through_nat" | "failed";
  /** When its last ACK came. */
  readonly time: number;
}

interface Failure extends Pick<HandshakeOutcome, "proof" | "time"> {
  readonly source: string;
  readonly admitted: boolean;
}

export interface AddressRecord {
  readonly address: Uint8Array;
  lastSuccess: number;
  /** Since that success, one for each source. */
  failures: Failure[];
  /** The sources whose lone failures were acted on since then. Each counts once. */
  witnesses: string[];
  doubtsUntil: number;
  cededUntil: number;
  cededMs: number;
  /** It was ceded on more than a suspicion. */
  condemned: boolean;
  translated: boolean;
}

export interface Spared {
  readonly source: Uint8Array;
  readonly record: AddressRecord;
  readonly failedAt: number;
  blocked?: boolean;
}

/** An IPv6 host may own a whole /64. */
const networkOf = (source: Uint8Array): string => source.subarray(0, isIpv4(source) ? 16 : 8).join();

/** Makes `key` the newest, and forgets the oldest beyond `most`. */
function remember<Value>(map: Map<string, Value>, key: string, value: Value, most: number): void {
  map.delete(key);
  map.set(key, value);
  if (map.size > most) map.delete(map.keys().next().value ?? key);
}

/** One that is in doubt must follow two others. */
function loneFailureOf({ failures, witnesses, doubtsUntil }: AddressRecord): Failure | undefined {
  return failures
    .filter(({ proof, time }) => proof === "sure" && time >= doubtsUntil)
    .find(({ source, admitted }, at) => (admitted || at >= CROWD.beyondGuessing - 1) && !witnesses.includes(source));
}

function isCrowd(failures: readonly Failure[], now: number): boolean {
  const recent = failures.filter(
    ({ proof, admitted, time }) => now - time < (proof !== "weak" && admitted ? UNEXPLAINED_MS : CROWD.windowMs),
  );
  return recent.filter(({ proof }) => proof !== "weak").length >= CROWD.beyondGuessing || recent.length >= CROWD.any;
}

/**
 * The last guard of one listener, for what the agent could not foresee. While no stateless handshake succeeds, it cedes a
 * local address to the kernel: briefly for one failure, which may be that client's own, and for longer on more evidence.
 * That is another source's failure, or a connection from the same one, whose next SYN the kernel answers.
 */
export class Guard {
  private readonly addresses = new Map<string, AddressRecord>();
  private readonly spared = new Map<string, Spared>();

  /** A stateless handshake's failure only spares its source, until it is weighed. */
  hear(outcome: HandshakeOutcome): void {
    const { flow, time } = outcome;
    const record = this.recordOf(flow.local);
    if (outcome.trial) this.hearTrial(record, outcome);
    else if (outcome.result !== "failed") this.hearSuccess(record, time);
    else
      remember(this.spared, formatAddress(flow.remote), { source: flow.remote, record, failedAt: time }, MOST_SPARED);
  }

  /** For a failure that it has heard, and again if more is learnt of it. One that Linux alone would have had too is no evidence. */
  weigh({ flow, time, proof }: HandshakeOutcome, admission: Admission): void {
    const [record, admitted] = [this.recordOf(flow.local), admission === "admitted"];
    const spared = this.spared.get(formatAddress(flow.remote));
    if (spared) spared.blocked = admission === "blocked";
    if (admission === "blocked" || time <= record.lastSuccess) return;
    const source = admitted && proof !== "weak" ? flow.remote.join() : networkOf(flow.remote);
    const isEarlier = (each: Failure): boolean =>
      each.source === source || (each.time === time && each.source === networkOf(flow.remote));
    const earlier = record.failures.find(isEarlier);
    // A client's retransmissions must not put the verdict off.
    if (earlier?.proof === "sure" && (earlier.admitted || !admitted) && time - earlier.time < LONE.quietMs) return;
    const others = record.failures.filter((each) => !isEarlier(each));
    record.failures = [...others, { source, time, proof, admitted }].slice(-CROWD.any);
    if (isCrowd(record.failures, time)) this.condemn(record, time, false);
  }

  /** Whether `review` has yet to decide on a failure. */
  get undecided(): boolean {
    return [...this.addresses.values()].some(loneFailureOf);
  }

  /** Acts on the failures that no success has followed. Returns whether there was one. */
  review(now: number): boolean {
    let acted = false;
    for (const record of this.addresses.values()) {
      const failure = loneFailureOf(record);
      if (!failure || now - failure.time < LONE.quietMs) continue;
      acted = true;
      record.witnesses = [...record.witnesses, failure.source].slice(-MOST_WITNESSES);
      if (record.witnesses.length > 1 || record.cededMs > 0) this.condemn(record, now, false);
      else Object.assign(record, { cededUntil: now + CEDED_MS.onSuspicion, condemned: false, translated: false });
    }
    return acted;
  }

  ceded(now: number): AddressRecord[] {
    return [...this.addresses.values()].filter(({ cededUntil }) => now < cededUntil);
  }

  /** The latest come last. */
  sparedSources(now: number): Spared[] {
    return [...this.spared.values()].filter(
      ({ failedAt, blocked }) => now - failedAt < SPARED_MS[blocked ? "blocked" : "onTrial"],
    );
  }

  private hearSuccess(record: AddressRecord, time: number): void {
    record.lastSuccess = Math.max(record.lastSuccess, time);
    record.failures = record.failures.filter((each) => each.time > time);
    if (time <= record.cededUntil) return;
    if (record.witnesses.length > 0) record.doubtsUntil = time + LONE.doubtMs;
    record.witnesses = [];
    record.cededMs = 0;
  }

  private hearTrial(record: AddressRecord, { flow, result, time }: HandshakeOutcome): void {
    const spared = this.spared.get(formatAddress(flow.remote));
    if (result === "failed" || spared?.record !== record || spared.blocked || record.lastSuccess >= spared.failedAt)
      return;
    this.condemn(record, time, result === "connected_through_nat");
  }

  private condemn(record: AddressRecord, now: number, translated: boolean): void {
    record.failures = [];
    if (record.condemned && now < record.cededUntil) return;
    record.cededMs = Math.min(2 * record.cededMs || CEDED_MS.first, CEDED_MS.longest);
    Object.assign(record, { cededUntil: now + record.cededMs, condemned: true, translated });
    // Or the first of them to return would condemn the address again, untried.
    for (const [key, { blocked }] of this.spared) if (!blocked) this.spared.delete(key);
  }

  private recordOf(address: Uint8Array): AddressRecord {
    const key = formatAddress(address);
    const record = this.addresses.get(key) ?? {
      address,
      lastSuccess: -Infinity,
      failures: [],
      witnesses: [],
      doubtsUntil: -Infinity,
      cededUntil: -Infinity,
      cededMs: 0,
      condemned: false,
      translated: false,
    };
    remember(this.addresses, key, record, MOST_ADDRESSES);
    return record;
  }
}
