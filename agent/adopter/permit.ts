import { MAX_LISTENERS } from "../abi/ledger.js";
import { messageOf } from "../base/error.js";
import type { Obstacle, Report, Target, Wish } from "../control/adoption/protocol.js";
import { agreedTargets, type BoundTarget, bindTargets, targetsOf } from "../control/adoption/targets.js";
import { isOfOurNetwork } from "../linux/borrow.js";

export interface Permit extends Pick<Report, "id" | "refused"> {
  readonly targets: readonly BoundTarget[];
}

const OTHER_NETWORK: Obstacle = {
  reason: "The adopter runs in another network namespace than the agent.",
  remedy: "Give tfoctl-adopter@.service the NetworkNamespacePath that tfoctl.service has.",
};

export function isWish(message: unknown): message is Wish {
  const { id, targets } = Object(message);
  const isTarget = ({ listen, queue }: Target): boolean => typeof listen === "string" && queue === (queue & 0x7fffffff);
  const isList = Array.isArray(targets) && targets.length <= MAX_LISTENERS;
  return typeof id === "string" && isList && targets.map(Object).every(isTarget);
}

async function readTargets(file: string): Promise<Target[]> {
  const { readConfigFile } = await import("../control/config/file.js");
  const { validateConfig } = await import("../control/config/validate.js");
  const { document, origin } = await readConfigFile(file);
  return targetsOf(validateConfig(document, origin));
}

/**
 * How much of a wish to grant. With a configuration file the agent is not trusted: addresses, ports and lengths all come
 * from the file, and the wish can only leave some out.
 */
export async function permit({ id, targets: wished }: Wish, agentFd: number, file?: string): Promise<Permit> {
  const grant = (targets: readonly Target[], obstacle: Obstacle): Permit => {
    const granted = agreedTargets(wished, targets);
    const refused = wished.filter(({ queue }, index) => queue > 0 && granted[index].queue === 0);
    const obstacles = Object.fromEntries(refused.map(({ listen }) => [listen, obstacle]));
    return { id, targets: bindTargets(targets), refused: obstacles };
  };
  if (!isOfOurNetwork(agentFd)) return grant([], OTHER_NETWORK);
  if (file === undefined) return { id, targets: bindTargets(wished), refused: {} };
  const remedy = "Give the agent and the adopter the same file, and reload.";
  try {
    const reason = `The adopter obeys only ${file}, where this listener does not adopt.`;
    return grant(agreedTargets(await readTargets(file), wished), { reason, remedy });
  } catch (error) {
    return grant([], { reason: `The adopter cannot use its configuration: ${messageOf(error)}`, remedy });
  }
}
