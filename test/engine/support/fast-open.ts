import { expect } from "vitest";

export const REQUEST = "GET / HTTP/1.1\r\n\r\n";
export const ACCEPTED = 1 + REQUEST.length;

/** Whether the SYN-ACK took the data. */
export const fastOpens = (peer) => peer.fastOpen(REQUEST)[0].ack === ACCEPTED;

/** Sends the request again with the last ACK, as a client does whose SYN data was not taken. */
export function expectFallback(peer) {
  expect([peer.engineSyn.ack, peer.app]).toEqual([1, undefined]);
  peer.send("A", { seq: 1, data: REQUEST });
  expect([peer.app.text, peer.app.stream.fastOpened]).toEqual([REQUEST, false]);
}
