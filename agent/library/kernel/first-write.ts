import { setImmediate as nextTurn } from "node:timers/promises";

/** node:http2 writes its preface one turn after "connect", and `fetch` may take as long for a body. */
const TURNS = 4;

/** How long a SYN waits for data. A server may speak first, so it is a few turns of the event loop and no timer. */
export async function waitForFirstWrite(hasCome: () => boolean): Promise<void> {
  for (let turn = 0; turn < TURNS && !hasCome(); turn++) await nextTurn();
}
