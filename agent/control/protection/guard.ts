import { MAX_LISTENERS } from "../../abi/ledger.js";
import { MAX_SPARED_SOURCES } from "../../abi/protection.js";
import { formatAddress, isIpv4 } from "../../wire/address.js";

/** Failures of this many networks, within the window and with no success among them, condemn an address. */
const CROWD = { beyondGuessing: 3, any: 24, windowMs: 2000 };
/** The window for failures that are no guesses, where no list of the firewall's explains them. */
const UNEXPLAINED_MS = 60_000;
const SPARED_MS = 600_000;
const MOST_SPARED = MAX_SPARED_SOURCES / MAX_LISTENERS;
const MOST_ADDRESSES = 64;
/** Each new try costs some clients a connection, so tries grow rare. */
const CEDED_MS = { first: 60_000, longest: 3_600_000 };

/** What became of a sampled handshake. */
export interface HandshakeOutcome {
  readonly source: Uint8Array;
  readonly local: Uint8Array;
  /** The kernel answered its SYN, because its source had been spared. */
  readonly trial: boolean;
  readonly beyondGuessing: boolean;
  readonly result: "connected" | "connected_through_nat" | "failed";
  /** When its last ACK came. */
  readonly time: number;
}

interface Failure {
  readonly network: string;
  readonly time: number;
  readonly beyondGuessing: boolean;
}

export interface AddressRecord {
  readonly address: Uint8Array;
  lastSuccess: number;
  failures: Failure[];
  cededUntil: number;
  cededMs: number;
  translated: boolean;
}

/** An IPv6 host may own a whole /64. */
const networkOf = (source: Uint8Array): string => source.subarray(0, isIpv4(source) ? 16 : 8).join();

/** Makes `key` the newest, and forgets the oldest beyond `most`. */
function remember<Value>(map: Map<string, Value>, key: string, value: Value, most: number): void {
  map.delete(key);
  map.set(key, value);
  if (map.size > most) map.delete([...map.keys()][0]);
}

/**
 * The last guard of one listener, for what the agent could not foresee. One failure proves little, since the firewall
 * may block that source. So the source is spared: the kernel answers its next SYN. If that connects, or if many sources
 * fail, while no stateless handshake succeeds, the local address is ceded to the kernel.
 */
export class Guard {
  private readonly addresses = new Map<string, AddressRecord>();
  private readonly spared = new Map<string, { source: Uint8Array; failedAt: number }>();

  hear(outcome: HandshakeOutcome, blocksClients: boolean): void {
    const record = this.recordOf(outcome.local);
    if (outcome.trial) this.hearTrial(record, outcome);
    else if (outcome.result === "failed") this.hearFailure(record, outcome, blocksClients);
    else record.lastSuccess = Math.max(record.lastSuccess, outcome.time);
  }

  ceded(now: number): AddressRecord[] {
    return [...this.addresses.values()].filter(({ cededUntil }) => now < cededUntil);
  }

  sparedSources(now: number): Uint8Array[] {
    return [...this.spared.values()].filter(({ failedAt }) => now - failedAt < SPARED_MS).map(({ source }) => source);
  }

  private hearFailure(
    record: AddressRecord,
    { source, time, beyondGuessing }: HandshakeOutcome,
    blocksClients: boolean,
  ): void {
    remember(this.spared, formatAddress(source), { source, failedAt: time }, MOST_SPARED);
    const network = networkOf(source);
    const counts = (each: Failure): boolean =>
      each.time >
      Math.max(record.lastSuccess, time - (each.beyondGuessing && !blocksClients ? UNEXPLAINED_MS : CROWD.windowMs));
    record.failures = [...record.failures.filter((each) => each.network !== network), { network, time, beyondGuessing }]
      .filter(counts)
      .slice(-CROWD.any);
    const sure = record.failures.filter((each) => each.beyondGuessing);
    if (sure.length >= CROWD.beyondGuessing || record.failures.length >= CROWD.any) this.cede(record, time, false);
  }

  private hearTrial(record: AddressRecord, { source, result, time }: HandshakeOutcome): void {
    const failedAt = this.spared.get(formatAddress(source))?.failedAt ?? -Infinity;
    const failedHere = record.failures.some(({ network }) => network === networkOf(source));
    if (result === "failed" || !failedHere || record.lastSuccess >= failedAt) return;
    this.cede(record, time, result === "connected_through_nat");
  }

  private cede(record: AddressRecord, now: number, translated: boolean): void {
    if (now < record.cededUntil) return;
    const mendedSince = record.lastSuccess > record.cededUntil;
    record.cededMs = mendedSince ? CEDED_MS.first : Math.min(2 * record.cededMs || CEDED_MS.first, CEDED_MS.longest);
    record.cededUntil = now + record.cededMs;
    record.translated = translated;
    record.failures = [];
    // Or the first of them to return would condemn the address again, untried.
    this.spared.clear();
  }

  private recordOf(address: Uint8Array): AddressRecord {
    const key = formatAddress(address);
    const fresh = { address, lastSuccess: -Infinity, failures: [], cededUntil: 0, cededMs: 0, translated: false };
    const record = this.addresses.get(key) ?? fresh;
    remember(this.addresses, key, record, MOST_ADDRESSES);
    return record;
  }
}
