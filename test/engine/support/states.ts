import type { Peer } from "./peer.js";

const then =
  (before: (peer: Peer) => unknown, step: (peer: Peer) => unknown) =>
  (peer: Peer): void => {
    before(peer);
    step(peer);
  };

const established = (peer: Peer) => peer.open();
const finWait1 = then(established, (peer) => peer.end());
const finWait2 = then(finWait1, (peer) => peer.send("A"));
const closeWait = then(established, (peer) => peer.sendAndWait("FA"));

/** Brings a new peer's connection to each state of RFC 9293 section 3.3.2, with no data sent either way. */
export const REACH = {
  "SYN-SENT": (peer: Peer) => peer.dial(),
  "SYN-RECEIVED": (peer: Peer) => peer.syn(),
  ESTABLISHED: established,
  "FIN-WAIT-1": finWait1,
  "FIN-WAIT-2": finWait2,
  CLOSING: then(finWait1, (peer) => peer.send("FA", { ack: 1 })),
  "TIME-WAIT": then(finWait2, (peer) => peer.send("FA")),
  "CLOSE-WAIT": closeWait,
  "LAST-ACK": then(closeWait, (peer) => peer.end()),
};

export type State = keyof typeof REACH;
export const STATES = Object.keys(REACH) as State[];
export const SYNCHRONIZED = STATES.slice(2);

export function reach(peer: Peer, state: State): Peer {
  REACH[state](peer);
  if (peer.state !== state) throw new Error(`meant to reach ${state}, but came to ${peer.state}`);
  return peer;
}
