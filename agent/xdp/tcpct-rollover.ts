import { randomBytes } from "node:crypto";
import { Ledger } from "../abi/ledger.js";
import { now } from "../base/clock.js";
import { type SavedTcpctSecrets, TcpctSecrets } from "./tcpct-secrets.js";

/** Moves the Responder's secrets on when they are due, and says when XDP must be told. */
export class TcpctRollover {
  readonly secrets: TcpctSecrets = new TcpctSecrets(now(), Date.now(), randomBytes);
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly ledger: Int32Array,
    private readonly onChanged: () => void,
    inherited?: SavedTcpctSecrets,
  ) {
    Object.assign(this.secrets, inherited);
    this.advance();
  }

  /** The secrets stay as they are until `work` has ended. */
  async hold<Result>(work: () => Promise<Result>): Promise<Result> {
    clearTimeout(this.timer);
    try {
      return await work();
    } finally {
      if (this.timer) this.advance();
    }
  }

  close(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    this.secrets.wipe();
  }

  private advance(): void {
    const first = Ledger.at.tcpctVerified >> 2;
    if (this.secrets.advance(now(), this.ledger.subarray(first, first + 2))) this.onChanged();
    this.timer = setTimeout(() => this.advance(), this.secrets.deadline - now()).unref();
  }
}
