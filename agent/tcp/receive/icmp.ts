import type { IcmpError } from "../../wire/icmp.js";
import { plus, within } from "../../wire/sequence.js";
import type { Connection } from "../connection/connection.js";
import { close } from "../connection/lifecycle.js";
import { SYN_SENT } from "../connection/state.js";
import { onPacketTooBig } from "../send/path-mtu.js";

/**
 * An error counts only if it quotes a segment that is in flight (RFC 5927 section 4.1), and none ends an established
 * connection (section 5.2). False if it was ignored.
 */
export function receiveIcmpError(connection: Connection, error: IcmpError): boolean {
  const { sender, handshake } = connection;
  if (sender.unacknowledged === sender.next) return false;
  if (!within(error.sequence, sender.unacknowledged, plus(sender.next, -1))) return false;
  connection.schedule();
  const attempt = connection.state === SYN_SENT ? handshake?.attempt : undefined;
  if (error.meaning === "too_big") {
    if (!onPacketTooBig(connection, error.mtu)) return false;
    if (handshake !== undefined && attempt?.report.synDataBytes) handshake.due = true;
    return true;
  }
  if (handshake === undefined || error.meaning === "transient") return false;
  const refused = error.meaning === "refused";
  if (refused ? attempt?.retryAfterRefusal("icmp_error") : attempt?.retreatFromFastOpen(connection, "icmp_error")) {
    // The error may be a firewall's answer to the option or the data, so a bare SYN gets its chance.
    handshake.due = true;
    return true;
  }
  handshake.holdPlace(connection);
  close(connection, error.meaning);
  return true;
}
