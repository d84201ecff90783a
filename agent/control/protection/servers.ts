import { LEAST_COOKIE_MSS } from "../../abi/protection.js";
import type { ListeningSocket } from "../../linux/listening.js";
import type { RouteMirror } from "../../routing/mirror.js";
import type { Prefix } from "../../wire/address.js";
import type { Attachment } from "../../xdp/attachment.js";
import type { KernelView, SeenFlow } from "../../xdp/kernel-view.js";
import { fillsQueue, type SlottedListener } from "../../xdp/settings.js";
import { serverAddresses } from "./coverage.js";
import {
  type Exposure,
  noServerExposure,
  ownRouteExposure,
  sharedLimitExposure,
  unseenServerExposure,
} from "./exposure.js";
import type { FirewallReport } from "./firewall/report.js";
import type { LinuxCookies } from "./linux-cookies.js";
import { readSigns } from "./signs.js";

/** A kernel listener, with what is known of the host. */
export interface Judged {
  readonly listener: SlottedListener;
  covered: readonly Prefix[];
  firewall: FirewallReport;
}

/** What is known of a listener's servers. */
export interface Servers {
  /** One for each listening socket, or group of them, that XDP finds. */
  readonly flows: readonly SeenFlow[];
  readonly trouble: Exposure | undefined;
  /** Stays set, so that a server's restart does not flip a sysctl. */
  readonly useLinuxCookies: boolean;
}

export const NO_SERVERS: Servers = { flows: [], trouble: undefined, useLinuxCookies: false };

/** Finds a kernel listener's servers as XDP does, readies them for its handshakes, and tells what stands in the way. */
export class ServerSearch {
  constructor(
    private readonly attachment: Pick<Attachment, "interfaces">,
    private readonly view: KernelView,
    private readonly routes: RouteMirror,
    private readonly cookies: LinuxCookies,
  ) {}

  /** `unprimed` are flows whose sockets XDP has found unprimed. */
  find(
    { listener, covered, firewall, servers: before }: Judged & { readonly servers: Servers },
    sockets: readonly ListeningSocket[] | undefined,
    unprimed: readonly SeenFlow[],
  ): Servers {
    const { name, port, slot, addresses } = listener;
    const locals = sockets ? serverAddresses(listener, covered, sockets) : addresses;
    const devices = this.attachment.interfaces.attached.map(({ site }) => site.device.index);
    const flows = locals.flatMap((local) =>
      devices.map((interfaceIndex) => ({ remote: local, local, remotePort: 0, localPort: port, interfaceIndex })),
    );
    const seen = [...flows, ...unprimed.filter(({ localPort }) => localPort === port)]
      .map((flow) => ({ flow, ...this.view.probe({ ...flow, remotePort: 0 }) }))
      .filter(({ socket }) => socket !== 0n);
    const needy = seen
      .filter(({ needsLinuxCookie }) => needsLinuxCookie)
      .map(({ flow }) => ({ ...flow, remotePort: 0 }));
    const unrouted = seen.filter(({ sender }) => !this.routes.serve(sender, firewall.editsSynAcks));
    const sign = readSigns(this.view, slot, name);
    const needsEverySyn =
      seen.some(({ savesSyn }) => savesSyn) || (firewall.mss > 0 && firewall.mss < LEAST_COOKIE_MSS);
    const meetsLimit = firewall.limitsSyns && fillsQueue(listener) && needsEverySyn;
    const trouble =
      this.cookies.prepare(needy) ??
      (unrouted.length > 0 ? ownRouteExposure(name) : undefined) ??
      (meetsLimit ? sharedLimitExposure(name) : sign);
    this.view.write(slot, "wantsPriming", 0);
    const absence = sockets && flows.length > 0 ? unseenServerExposure(name) : noServerExposure(name, port);
    return {
      flows: [...new Map(seen.map(({ socket, flow }) => [socket, flow])).values()],
      trouble: seen.length > 0 ? trouble : absence,
      useLinuxCookies: before.useLinuxCookies || needy.length > 0,
    };
  }
}
