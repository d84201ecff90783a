import { siphash } from "../base/siphash.js";

const SECRET_BYTES = 16;
export const MSL_MS = 120_000;
export const SECRET_PERIOD_MS = 600_000;
/** Well within the one MSL that the first secret may last, so that a late timer does no harm. */
export const FIRST_SECRET_MS: number = MSL_MS / 2;

export type SecretState = "generating" | "primary" | "retiring" | "secondary";

export interface SavedTcpctSecrets extends Pick<TcpctSecrets, "issuing" | "secrets" | "states"> {
  readonly replaceAt: number;
  readonly discardAt: number;
}

/** The Responder's secrets and their states (RFC 6013 section 3.5.3). Times are milliseconds on a steady clock. */
export class TcpctSecrets {
  /** The selector bit of the secret that makes cookies. */
  issuing = 0;
  /** By selector bit. Each is overwritten when it expires, so keep no copy. */
  readonly secrets: (Uint8Array | undefined)[];
  readonly states: (SecretState | undefined)[] = ["primary", undefined];
  private replaceAt: number;
  private discardAt = Number.POSITIVE_INFINITY;

  /** `unixMs` makes the first secret differ from the last run's, however poor `random` is so soon after a boot. */
  constructor(
    now: number,
    unixMs: number,
    private readonly random: (bytes: number) => Uint8Array,
  ) {
    const seed = random(SECRET_BYTES);
    this.secrets = [siphash(seed, new Uint8Array(Float64Array.of(unixMs).buffer), SECRET_BYTES), undefined];
    seed.fill(0);
    this.replaceAt = now + FIRST_SECRET_MS;
  }

  /** When `advance` is next due. */
  get deadline(): number {
    return Math.min(this.replaceAt, this.discardAt);
  }

  /**
   * Returns whether `issuing` or `secrets` changed, so that XDP must be told. `verified` is a view of the ledger's
   * `tcpctVerified`; a secret's word is cleared as it is made.
   */
  advance(now: number, verified: Int32Array): boolean {
    const expired = now >= this.discardAt;
    if (this.states[this.issuing] === "generating" && (verified[this.issuing] !== 0 || expired)) {
      this.states[this.issuing] = "primary";
      this.states[1 - this.issuing] = "secondary";
    }
    if (expired) this.discard(1 - this.issuing);
    if (now < this.replaceAt) return expired;

    this.states[this.issuing] = "retiring";
    this.issuing = 1 - this.issuing;
    this.secrets[this.issuing] = this.random(SECRET_BYTES);
    this.states[this.issuing] = "generating";
    verified[this.issuing] = 0;
    this.replaceAt = now + SECRET_PERIOD_MS;
    this.discardAt = now + 2 * MSL_MS;
    return true;
  }

  save(): SavedTcpctSecrets {
    const { issuing, secrets, states, replaceAt, discardAt } = this;
    return { issuing, secrets, states, replaceAt, discardAt };
  }

  wipe(): void {
    this.discard(0);
    this.discard(1);
  }

  private discard(selector: number): void {
    this.secrets[selector]?.fill(0);
    this.secrets[selector] = undefined;
    this.states[selector] = undefined;
    this.discardAt = Number.POSITIVE_INFINITY;
  }
}
