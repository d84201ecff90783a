import type { Connection } from "../connection/connection.js";
import { CLOSED } from "../connection/state.js";
import type { Attempt } from "../fast-open/client.js";
import type { Gauge } from "../listener.js";
import type { Transaction } from "../tcpct/transaction.js";

/** What a connection needs only in SYN-SENT and SYN-RECEIVED. */
export class Handshake {
  /** A SYN or SYN-ACK is to be sent. */
  due = true;
  transmissions = 0;
  timeouts = 0;
  /** The last transmission, in microseconds. */
  sentAt = 0;
  firstSentAtTick = 0;
  /** Data may follow the SYN-ACK without waiting for the ACK (RFC 7413 section 4.2.2). */
  sendsEarly = false;
  /** The service has not been given the connection yet. */
  awaitsAccept = false;

  /** For the first SYN-ACK, in the option's form that the client used. */
  fastOpenCookie: Uint8Array | undefined = undefined;
  experimentalForm = false;

  holdsHalfOpen = false;
  holdsPending = false;
  sourcePending: Gauge | undefined = undefined;
  sourceBucket = 0;

  /** For a connection that we open, and for a TCPCT accelerated open. */
  attempt: Attempt | undefined = undefined;
  transaction: Transaction | undefined = undefined;

  /** A fast open that is reset keeps its place for a while, or resets would fuel a flood (RFC 7413 section 5.1). */
  holdPlace(connection: Connection): void {
    const { listener, core } = connection;
    if (!this.holdsPending || listener === undefined || listener.settings.resetHoldMs <= 0) return;
    core.resetHolds.hold(
      { listener, sourcePending: this.sourcePending },
      core.clock.afterMillis(listener.settings.resetHoldMs),
    );
    this.holdsPending = false;
    this.sourcePending = undefined;
  }

  /** Gives back the gauges. Call it once. */
  release(connection: Connection): void {
    const { listener, core } = connection;
    if (connection.state === CLOSED) this.attempt?.onFailure(connection);
    // A forged request that the application turns down must not make room for the next at once.
    if (connection.closeReason === "aborted") this.holdPlace(connection);
    if (this.holdsHalfOpen) {
      listener?.halfOpen.add(-1);
      core.halfOpen--;
    }
    if (this.holdsPending) listener?.pending.add(-1);
    this.sourcePending?.add(-1);
    if (this.transaction !== undefined) {
      listener?.transactions.add(-1);
      core.flowless.delete(connection);
    }
  }
}
