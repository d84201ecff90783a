import type { InterfaceChoice } from "../../xdp/interfaces.js";
import type { KeylessSetup, ListenerSetup } from "../setup.js";
import { discoverServers } from "./discovery.js";
import { type Finding, note } from "./finding.js";
import { checkFirewall } from "./firewall.js";
import { checkHost } from "./host.js";
import { checkKernelListeners } from "./kernel-listeners.js";
import { checkLinks } from "./link.js";
import { checkProtection } from "./protection.js";
import { checkRoutes } from "./routes.js";
import { checkServers } from "./servers.js";
import { checkUpstreams } from "./upstream.js";

export interface Subject {
  readonly setup: KeylessSetup | undefined;
  readonly interface: InterfaceChoice;
  /** An XDP program of the agent that answers there is no stranger. */
  readonly controlSocket: string;
}

/** Checks the host, and changes nothing on it. */
export async function examine({ setup, interface: choice, controlSocket }: Subject): Promise<Finding[]> {
  return [
    ...(await checkHost(setup)),
    ...(await checkLinks(choice, setup, controlSocket)),
    ...checkRoutes(choice),
    ...(await checkUpstreams(setup?.listeners ?? [])),
    ...checkKernelListeners(setup?.listeners ?? []),
    ...(await checkServers(setup?.listeners ?? [], controlSocket)),
    ...(await checkFirewall(setup?.listeners)),
    ...(await checkProtection(setup?.listeners ?? [], choice, controlSocket)),
    ...engineNotes(setup?.listeners),
    ...(setup ? [] : await discoverServers(choice)),
  ];
}

function engineNotes(listeners: readonly ListenerSetup[] | undefined): Finding[] {
  if (listeners?.every(({ mode }) => mode === "kernel")) return [];
  const hidesClients = listeners?.some(({ service }) => service?.kind === "proxy" && service.proxyProtocol === "off");
  const notes = [
    note(
      "bypass",
      "An engine listener's traffic bypasses the host's firewall and tcpdump.",
      "Filter it with allow and deny, and capture it with `tfoctl trace --pcap FILE`.",
    ),
  ];
  if (hidesClients === false) return notes;
  const remedy = 'Set proxy_protocol = "v2", here and on the upstream, to pass the client\'s on.';
  return [...notes, note("addresses", "The upstream sees a local address unless proxy_protocol is on.", remedy)];
}
