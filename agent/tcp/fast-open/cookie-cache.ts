/** Why Fast Open is off for a while on a path (RFC 7413 section 4.1.3.1). */
export type FastOpenFailure = (typeof FAILURES)[number];
const FAILURES = ["no_cookie", "cookie_rejected", "data_not_acknowledged", "timed_out", "icmp_error", "reset"] as const;

export interface CachedFailure {
  readonly port: number;
  readonly reason: FastOpenFailure;
  /** Failures in a row. */
  readonly count: number;
  /** Unix milliseconds. */
  readonly until: number;
}

/** What is known between two addresses, as plain data that survives JSON. */
export interface CachedPath {
  readonly local: string;
  readonly remote: string;
  /** In hexadecimal. */
  readonly cookie?: string;
  readonly mss?: number;
  readonly failures: readonly CachedFailure[];
}

export interface FastOpenPath {
  readonly localAddress: string;
  readonly remoteAddress: string;
  readonly remotePort: number;
}

/** What the next SYN on a path may carry. Without a cookie, it asks for one. */
export interface FastOpenAdvice {
  readonly disabled: boolean;
  readonly cookie: Uint8Array | undefined;
  readonly mss: number | undefined;
}

const DEFAULT_CAPACITY = 1024;
const MAX_FAILED_PORTS = 16;
const FIRST_PAUSE_MS = 60_000;
const LONGEST_PAUSE_MS = 3_600_000;

const keyOf = (local: string, remote: string): string => `${local} ${remote}`;

/** The client's cookies, MSS values and negative responses (RFC 7413 section 4.1.3). The least recently used go first. */
export class FastOpenCache {
  private readonly paths = new Map<string, CachedPath>();

  constructor(
    /** Gives Unix milliseconds, as `Date.now` does: the records outlive the engine and its clock. */
    private readonly wallClock: () => number,
    private readonly capacity: number = DEFAULT_CAPACITY,
  ) {}

  advise(path: FastOpenPath): FastOpenAdvice {
    const { cookie, mss, failures } = this.find(path);
    const disabled = this.isRunning(failures.find((failure) => failure.port === path.remotePort));
    return { disabled, cookie: cookie === undefined ? undefined : Uint8Array.from(Buffer.from(cookie, "hex")), mss };
  }

  /** Keeps what a SYN-ACK told; what it did not tell stays as it was. */
  learn(path: FastOpenPath, cookie: Uint8Array | undefined, mss: number | undefined): void {
    this.store({
      ...this.find(path),
      ...(cookie && { cookie: Buffer.from(cookie).toString("hex") }),
      ...(mss !== undefined && { mss }),
    });
  }

  succeeded(path: FastOpenPath): void {
    const known = this.find(path);
    this.store({ ...known, failures: known.failures.filter((failure) => failure.port !== path.remotePort) });
  }

  /**
   * Each failure in a row doubles the pause. One during the pause only restarts it, since its SYN left before. One
   * rejected cookie earns none, as a rotated key explains it.
   */
  failed(path: FastOpenPath, reason: FastOpenFailure): void {
    const known = this.find(path);
    const port = path.remotePort;
    const last = known.failures.find((failure) => failure.port === port);
    const count = (last?.count ?? 0) + (this.isRunning(last) ? 0 : 1);
    const excused = reason === "cookie_rejected" && last === undefined;
    const until = this.wallClock() + (excused ? 0 : Math.min(FIRST_PAUSE_MS * 2 ** (count - 1), LONGEST_PAUSE_MS));
    const others = known.failures.filter((failure) => failure.port !== port);
    this.store({ ...known, failures: [...others, { port, reason, count, until }].slice(-MAX_FAILED_PORTS) });
  }

  /** Lets every path try again at once, as a diagnosis needs. Cookies stay. */
  clearFailures(): void {
    for (const [key, path] of this.paths) this.paths.set(key, { ...path, failures: [] });
  }

  export(): CachedPath[] {
    return [...this.paths.values()];
  }

  /** Adds what `export` gave. Anything else is refused whole, with false. */
  import(data: unknown): boolean {
    if (!Array.isArray(data) || !data.every(isCachedPath)) return false;
    for (const path of data) this.store(path);
    return true;
  }

  /** A pause longer than any that we set means that the clock stepped back. */
  private isRunning(pause: CachedFailure | undefined): boolean {
    const left = (pause?.until ?? 0) - this.wallClock();
    return left > 0 && left <= LONGEST_PAUSE_MS;
  }

  private find({ localAddress: local, remoteAddress: remote }: FastOpenPath): CachedPath {
    return this.paths.get(keyOf(local, remote)) ?? { local, remote, failures: [] };
  }

  private store(path: CachedPath): void {
    const key = keyOf(path.local, path.remote);
    this.paths.delete(key);
    this.paths.set(key, path);
    for (const oldest of this.paths.keys()) {
      if (this.paths.size <= this.capacity) break;
      this.paths.delete(oldest);
    }
  }
}

function isUint16(value: unknown): boolean {
  return typeof value === "number" && value === (value & 0xffff);
}

function isCachedFailure(value: Partial<CachedFailure> | null): boolean {
  const { port, reason, count, until } = value ?? {};
  const counted = Number.isInteger(count) && Number(count) > 0;
  return isUint16(port) && FAILURES.some((known) => known === reason) && counted && Number.isFinite(until);
}

function isCachedPath(value: Partial<CachedPath> | null): value is CachedPath {
  const { local, remote, cookie, mss, failures } = value ?? {};
  return (
    typeof local === "string" &&
    typeof remote === "string" &&
    (cookie === undefined || (typeof cookie === "string" && /^(?:[0-9a-f]{4}){2,8}$/.test(cookie))) &&
    (mss === undefined || isUint16(mss)) &&
    Array.isArray(failures) &&
    failures.length <= MAX_FAILED_PORTS &&
    failures.every(isCachedFailure)
  );
}
