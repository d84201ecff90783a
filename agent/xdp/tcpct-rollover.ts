import { randomBytes } from "node:crypto";
import { Ledger } from "../abi/ledger.js";
import { now } from "../base/clock.js";
import { TcpctSecrets } from "./tcpct-secrets.js";

/** Moves the Responder's secrets on when they are due, and says when XDP must be told. */
export class TcpctRollover {
  readonly secrets: TcpctSecrets = new TcpctSecrets(now(), Date.now(), randomBytes);
  private timer: NodeJS.Timeout | undefined;

  constructor(ledger: Int32Array, onChanged: () => void) {
    const first = Ledger.at.tcpctVerified >> 2;
    const advance = (): void => {
      if (this.secrets.advance(now(), ledger.subarray(first, first + 2))) onChanged();
      this.timer = setTimeout(advance, this.secrets.deadline - now()).unref();
    };
    advance();
  }

  close(): void {
    clearTimeout(this.timer);
    this.secrets.wipe();
  }
}
