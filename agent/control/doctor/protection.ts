import { TfoctlError } from "../../base/error.js";
import { finish } from "../../base/steps.js";
import { linkAddresses, listLinks } from "../../linux/link.js";
import { tryListeningSockets } from "../../linux/listening.js";
import { chooseInterfaces, type InterfaceChoice } from "../../xdp/interfaces.js";
import { bindListeners } from "../plan.js";
import { coverageOf, localPrefixes } from "../protection/coverage.js";
import type { Exposure } from "../protection/exposure.js";
import { HostExits } from "../protection/firewall/exits.js";
import { LegacyTables } from "../protection/firewall/legacy.js";
import { Firewall, ownersOf } from "../protection/firewall/report.js";
import type { ListenerSetup } from "../setup.js";
import { ask } from "../socket/client.js";
import { type Finding, ok, warn } from "./finding.js";

function judge(name: string, exposure: Exposure | undefined, otherwise: string): Finding {
  return exposure
    ? warn("protection", `${name} is not protected. ${exposure.reason}`, exposure.remedy)
    : ok("protection", otherwise);
}

/** What an agent would make of the firewall. Interfaces that cannot be served, and rules that cannot be read, have findings of their own. */
function foresee(listeners: readonly ListenerSetup[], choice: InterfaceChoice): Finding[] {
  try {
    const links = listLinks();
    const served = chooseInterfaces(choice, links);
    const legacy = new LegacyTables();
    legacy.read();
    const reportOn = new Firewall().read(served, new HostExits(links, served), legacy.chains);
    const local = localPrefixes();
    return bindListeners(
      listeners,
      served.flatMap(({ index }) => linkAddresses(index)),
    ).flatMap((listener) => {
      const { port } = listener;
      const report = finish(reportOn(port, coverageOf(listener, local), ownersOf(port, tryListeningSockets([port]))));
      return report
        ? judge(listener.name, report.exposure, `No firewall rule keeps XDP from answering for ${listener.name}.`)
        : [];
    });
  } catch (error) {
    if (error instanceof TfoctlError) return [];
    throw error;
  }
}

/** An agent that runs knows best, since it has also seen what becomes of handshakes. */
export async function checkProtection(
  all: readonly ListenerSetup[],
  choice: InterfaceChoice,
  controlSocket: string,
): Promise<Finding[]> {
  const status = await ask(controlSocket, { command: "status" }).catch(() => undefined);
  const running =
    status?.listeners.filter(
      ({ mode, retired, whyUnprotected }) => !retired && (mode === "kernel" || whyUnprotected),
    ) ?? [];
  const others = all.filter(({ mode, name }) => mode === "kernel" && !running.some((each) => each.name === name));
  return [
    ...running.map(({ name, whyUnprotected }) => judge(name, whyUnprotected, `The running agent protects ${name}.`)),
    ...(others.length > 0 ? foresee(others, choice) : []),
  ];
}
