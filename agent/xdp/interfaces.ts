import { TfoctlError } from "../base/error.js";
import { defaultRouteInterfaces } from "../linux/default-routes.js";
import { findLink, type Link } from "../linux/link.js";

// From the names that the operator knows to the devices that the program runs on.

/** The `interface` setting. Left out, it means the interfaces of the default routes. */
export type InterfaceChoice = string | readonly string[] | undefined;

export function namesOf(choice: InterfaceChoice): readonly string[] {
  return typeof choice === "string" ? [choice] : (choice ?? []);
}

function suggestNames(links: readonly Link[]): string {
  const names = links.filter((link) => link.ethernet && link.master?.kind !== "bond").map(({ name }) => name);
  return names.length > 0 ? `Name one of: ${names.slice(0, 16).join(", ")}.` : "This host has no Ethernet interface.";
}

export function requireSupportedLink(link: Link, links: readonly Link[]): void {
  const refuse = (problem: string, remedy: string): never => {
    throw new TfoctlError("TFOCTL_UNSUPPORTED_INTERFACE", problem, remedy);
  };
  if (!link.ethernet) {
    refuse(`${link.name} is not an Ethernet interface.`, "Name the Ethernet interface that clients reach.");
  }
  if (link.master?.kind === "bond") {
    const bond = links.find(({ index }) => index === link.master?.index)?.name ?? "its bond";
    const problem = `${link.name} is a member of the bond ${bond}, whose other members would bypass the agent.`;
    refuse(problem, `Name ${bond} in its place.`);
  }
}

function namedLink(name: string, links: readonly Link[]): Link {
  const link = findLink(name);
  if (!link)
    throw new TfoctlError("TFOCTL_NO_INTERFACE", `There is no interface named "${name}".`, suggestNames(links));
  requireSupportedLink(link, links);
  return link;
}

function defaultLinks(links: readonly Link[]): Link[] {
  const routed = defaultRouteInterfaces().flatMap((index) => links.filter((link) => link.index === index));
  const usable = routed.filter((link) => link.ethernet);
  if (usable.length > 0) return usable;
  const problem = `No interface is named, and no default route leaves by an Ethernet interface.`;
  throw new TfoctlError("TFOCTL_NO_INTERFACE", problem, `Set interface, or give --interface. ${suggestNames(links)}`);
}

/** The interfaces to serve, each once. Throws if one cannot be served. */
export function chooseInterfaces(choice: InterfaceChoice, links: readonly Link[]): Link[] {
  const chosen = choice === undefined ? defaultLinks(links) : namesOf(choice).map((name) => namedLink(name, links));
  return [...new Map(chosen.map((link) => [link.index, link])).values()];
}

export function membersOf(master: Link, links: readonly Link[]): Link[] {
  return links.filter((link) => link.master?.index === master.index);
}

/**
 * The devices that the program runs on for an interface. A bond's frames all belong to the bond, so its members can
 * take them in native mode. A bridge's ports and a VLAN's parent also carry frames that are none of its business.
 */
export function devicesOf(served: Link, links: readonly Link[]): Link[] {
  return served.kind === "bond" ? membersOf(served, links) : [served];
}

/** The devices directly on top of this one: its bond or bridge, and its VLAN devices. */
export function uppersOf(lower: Link, links: readonly Link[]): Link[] {
  return links.filter(({ index, parent }) => index === lower.master?.index || parent === lower.index);
}

export function liesOn(upper: Link, lower: Link, links: readonly Link[]): boolean {
  return uppersOf(lower, links).some((next) => next.index === upper.index || liesOn(upper, next, links));
}
