import { Socket } from "node:net";
import { type Report, readMessages, type Wish } from "../control/adoption/protocol.js";
import { isOfOurNetwork } from "../linux/borrow.js";
import { listLegacyTables } from "../linux/xtables.js";
import type { Adopter } from "./adopter.js";
import { isWish, type Permit, permit } from "./permit.js";

/** Linux announces no new listening socket, so the adopter asks this often. */
const LOOK_EVERY_MS = 400;
const MAX_WISH_LENGTH = 65_536;

export interface ServeOptions {
  /** A Unix connection to the agent. */
  readonly fd: number;
  readonly configFile: string | undefined;
  readonly signal: AbortSignal;
}

/** Follows the agent's wishes until the signal, or until the last process that holds the connection's other end has gone. */
export async function serveAgent(adopter: Adopter, { fd, configFile, signal }: ServeOptions): Promise<void> {
  const sharesNetwork = isOfOurNetwork(fd);
  const agent = new Socket({ fd, signal });
  const gone = new AbortController();
  let wish: Wish | undefined;
  let wake = (): void => {};
  const onGone = (): void => {
    gone.abort();
    wake();
  };
  agent.on("error", onGone).on("end", onGone).on("close", onGone);
  readMessages(agent, MAX_WISH_LENGTH, (message) => {
    if (isWish(message)) wish = message;
    wake();
  });

  let granted: Permit = { id: "", targets: [], refused: {} };
  let told = "";
  try {
    while (!gone.signal.aborted) {
      const latest = wish;
      wish = undefined;
      if (latest) granted = await permit(latest, fd, configFile);
      const sockets = await adopter.follow(granted.targets, gone.signal);
      const legacyTables = sharesNetwork ? listLegacyTables() : undefined;
      const line = JSON.stringify({ id: granted.id, sockets, refused: granted.refused, legacyTables } satisfies Report);
      // An agent that is frozen hears the latest when it reads again.
      if (line !== told && agent.writable && agent.writableLength === 0) {
        told = line;
        agent.write(`${line}\n`);
      }
      if (wish || gone.signal.aborted) continue;
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, LOOK_EVERY_MS);
        wake = () => resolve(clearTimeout(timer));
      });
    }
  } finally {
    agent.destroy();
  }
}
