import { readSysctl } from "../../linux/sysctl.js";

export const EXPOSURE_CAUSES = [
  "nat",
  "firewall",
  "handshakes_fail",
  "syn_cookies",
  "cookie_refused",
  "no_server",
  "device",
  "route",
  "multicast",
  "overflow",
  "sockets",
  "headers",
  "starting",
] as const;

/** Why a listener is not protected: a flood reaches the kernel there, as it would without the agent. */
export interface Exposure {
  readonly cause: (typeof EXPOSURE_CAUSES)[number];
  readonly reason: string;
  readonly remedy: string;
}

export const SYN_COOKIES = "net.ipv4.tcp_syncookies";

export function synCookieExposure(): Exposure | undefined {
  const value = readSysctl(SYN_COOKIES);
  if (value === "1") return undefined;
  const effect =
    value === "2"
      ? "the kernel answers every SYN with a SYN cookie and never fast-opens"
      : "the kernel would reset each handshake that XDP answers for a kernel listener";
  const reason = `${SYN_COOKIES} is ${value ?? 0}, so ${effect}.`;
  return { cause: "syn_cookies", reason, remedy: `Run: sysctl -w ${SYN_COOKIES}=1` };
}

export function noServerExposure(name: string, port: number): Exposure {
  return {
    cause: "no_server",
    reason: `Nobody listens on ${name}, which is a kernel listener.`,
    remedy: `Start the server on port ${port}, or use mode = "engine" with an upstream.`,
  };
}

export function unseenServerExposure(name: string): Exposure {
  return {
    cause: "device",
    reason: `The server on ${name} is bound to a device that XDP does not run on, so XDP cannot find its socket.`,
    remedy: "Name that device in interface, or bind the server to an address in place of the device.",
  };
}

export function ownRouteExposure(name: string): Exposure {
  return {
    cause: "route",
    reason: `The mark, TOS, user or device of the socket on ${name} selects routes on which only the kernel can answer.`,
    remedy: "Select those routes by the server's address instead, as with `ip rule add from`.",
  };
}

const SHARED_LIMIT_REMEDY =
  "Accept the port ahead of that limit, or give such SYNs a cookie with fill_syn_queue = false.";

export function sharedLimitExposure(name: string): Exposure {
  return {
    cause: "firewall",
    reason: `The kernel must see every SYN for ${name}, for TCP_SAVE_SYN or an MSS clamp below 536, so a flood uses up the limit that the firewall has for all clients.`,
    remedy: SHARED_LIMIT_REMEDY,
  };
}

export function rushAtLimitExposure(name: string): Exposure {
  return {
    cause: "firewall",
    reason: `Many SYNs for ${name} need the kernel, as those with a small MSS do, and may use up the limit that the firewall has for all clients.`,
    remedy: SHARED_LIMIT_REMEDY,
  };
}

export function unknownWayExposure(name: string): Exposure {
  return {
    cause: "route",
    reason: `Only the kernel can route the answers to some SYNs for ${name}: a connection's mark selects their route and they come from no gateway of it, as behind a balancer, or a port, the protocol or a socket's option selects a route that XDP cannot take.`,
    remedy: "Select that route by the server's address instead, as with `ip rule add from`.",
  };
}

export function multicastExposure(name: string): Exposure {
  return {
    cause: "multicast",
    reason: `SYNs for ${name} arrive for a multicast or broadcast MAC address, so XDP cannot tell which host is to answer.`,
    remedy: "Have the router or balancer send each connection to one host's own MAC address.",
  };
}

export function mixedGroupExposure(name: string): Exposure {
  return {
    cause: "sockets",
    reason: `A program picks among the sockets that share ${name}, and their options differ, so XDP cannot tell how to answer.`,
    remedy: "Give them all the same mark, TOS, hop limit, MSS and window, then run `tfoctl reload`.",
  };
}

export function overrunExposure(name: string): Exposure {
  return {
    cause: "headers",
    reason: `The SYN queue of ${name} is full, and SYNs arrive that only the kernel can answer: with IPsec, a security label, a source route or three VLAN tags, in a tunnel of the other IP version, from a multicast MAC address, or for one that no device has.`,
    remedy: "Stop that flood before it gets those headers, or put its sources in deny.",
  };
}

export function overflowExposure(name: string): Exposure {
  return {
    cause: "overflow",
    reason: `The agent must send the SYN-ACKs for ${name} itself, and more SYNs arrive than it can answer, so the rest reach the kernel.`,
    remedy:
      "Let XDP send them: take the port out of firewall rules that edit or mark its SYN-ACKs, route replies by the interface that their SYNs arrive on, and need no TC egress program for them. If the flood reuses the ports of real connections, this ends by itself.",
  };
}

export function startingExposure(name: string): Exposure {
  return {
    cause: "starting",
    reason: `The agent is still reading the earlier connections to ${name} from connection tracking.`,
    remedy: "Wait: this ends by itself.",
  };
}

export function deviceExposure(faults: ReadonlyMap<string, string>): Exposure | undefined {
  const [first] = faults;
  if (!first) return undefined;
  return {
    cause: "device",
    reason: `Frames that arrive on ${first[0]} bypass the agent. ${first[1]}`,
    remedy: "Once that is mended, set the device down and up.",
  };
}

export function failedHandshakeExposure(address: string, translated: boolean): Exposure {
  const retry = "The agent tries again by itself, and at once after `tfoctl reload`.";
  if (translated) {
    return {
      cause: "nat",
      reason: `NAT sends connections to ${address} elsewhere, where a handshake that XDP answered is unknown.`,
      remedy: `Use an engine listener with that place as its upstream, or remove the rule. ${retry}`,
    };
  }
  return {
    cause: "handshakes_fail",
    reason: `Handshakes that XDP answered on ${address} did not become connections.`,
    remedy: `Look for a firewall rule or a TC program that drops an ACK whose SYN it did not see. ${retry}`,
  };
}
