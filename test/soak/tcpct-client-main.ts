// Runs in the lab's client host, because the library's sockets belong to its process's namespace. It prints its tally
// when its input closes or its time is over.
import { connect } from "../../agent/index.js";
import { type Family, subnetAddress } from "../../cli/lab/addresses.js";
import { assertInsideLab } from "../../cli/lab/leftovers.js";
import { converseUntil } from "./conversation.js";
import { probeIfCutsAreDue } from "./setup.js";

const MOST_MS = 600_000;

assertInsideLab();
const [family, port] = process.argv.slice(2).map(Number);
const host = subnetAddress(family as Family, 0, 1);
const stop = new AbortController();
process.stdin.on("end", () => stop.abort()).resume();
setTimeout(() => process.stdin.destroy() && stop.abort(), MOST_MS).unref();
const tally = await converseUntil(stop.signal, async (data) => {
  const socket = await connect({ host, port, data, tcpct: true, allowHalfOpen: true });
  probeIfCutsAreDue(socket, port);
  return { socket, isOfItsKind: () => socket.tcpct };
});
console.log(JSON.stringify(tally));
