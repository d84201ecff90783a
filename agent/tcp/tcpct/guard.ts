import { FIN, type Header, RST } from "../../wire/segment.js";
import { plus } from "../../wire/sequence.js";
import { type Connection, USES_SACK, USES_SCALING } from "../connection/connection.js";
import { ownMss } from "../send/path-mtu.js";
import { finishProbe } from "./repeat-fin.js";
import type { Tcpct } from "./tcpct.js";
import { encodeUserTimeout } from "./user-timeout.js";

/** Adds what RFC 6013 asks of an outgoing segment: the Cookie-Pair guards the opening and the close (section 2). */
export function guardSegment(connection: Connection, tcpct: Tcpct, header: Header, withData: boolean): void {
  const { receiver } = connection;
  const { options } = header;
  if (!withData) finishProbe(connection, header);
  // Section 2.5: a bare ACK may be lost unnoticed, so the options go with each until data or a FIN has taken them.
  const announces = header.sequence === tcpct.optionsAt || tcpct.owesOptions;
  const opens = announces && tcpct.guarded && (header.flags & RST) === 0;
  tcpct.extend(options, opens || receiver.finished || (header.flags & (FIN | RST)) !== 0);
  if (!tcpct.confirmed) {
    // Section 6.3: the Responder's cookie covers the ACK of its SYN alone, so its data can only be SACKed.
    header.acknowledgment = plus(receiver.initial, 1);
    const hasData = receiver.next !== header.acknowledgment;
    if (opens && hasData && connection.has(USES_SACK)) options.addSackBlock(header.acknowledgment, receiver.next);
  }
  if (!opens) return;
  // Section 2.5: the SYN's options again, since the Responder kept none. A SACK block implies SACK-permitted.
  options.mss = ownMss(connection);
  options.userTimeout = encodeUserTimeout(connection.deadlines.userTimeoutMs);
  options.sackPermitted = connection.has(USES_SACK) && options.sackCount === 0;
  if (connection.has(USES_SCALING)) options.windowScale = receiver.windowShift;
}
