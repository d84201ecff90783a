// What made-up clients and their server do. V8 throws compiled code away at the first branch that it has never seen
// taken, so this has each everyday case. The lists' lengths share no factor, so the cases mix.

const OPENINGS = ["none", "valid", "none", "synCookie", "none", "valid", "requested"] as const;
/** Who closes first. A silent client closes with no request, as a health check does. */
const ENDINGS = ["server", "client", "server", "reset", "server", "client", "server", "silent", "server"] as const;
/** From this length on, a request asks the server to stay open. */
const LONG_REQUEST_BYTES = 400;
const SHORT_REQUEST_BYTES = 40;

export const openingOf = (connection: number): (typeof OPENINGS)[number] => OPENINGS[connection % OPENINGS.length];

// The rest follows from the client's port, so no client needs any state.

export const endingOf = (port: number): (typeof ENDINGS)[number] => ENDINGS[port % ENDINGS.length];
export const acknowledgesApart = (port: number): boolean => port % 2 === 0;
export const repeatsFin = (port: number): boolean => port % 31 === 0;
export const usesIpv6 = (port: number): boolean => port % 5 === 0;

export function requestBytesOf(port: number): number {
  const ending = endingOf(port);
  return ending === "silent" ? 0 : (ending === "server" ? SHORT_REQUEST_BYTES : LONG_REQUEST_BYTES) + (port % 13);
}

/** A long request's answer takes two segments. */
export const answerBytesFor = (requestBytes: number): number => 5 * requestBytes;
export const serverCloses = (requestBytes: number): boolean => requestBytes < LONG_REQUEST_BYTES;
