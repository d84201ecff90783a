import { PRIMED_SECONDS } from "../../abi/protection.js";
import { TfoctlError } from "../../base/error.js";
import { ticksPerSecond } from "../../linux/clock.js";
import { largestReceiveBuffer } from "../../linux/kernel-tcp.js";
import { readSysctl } from "../../linux/sysctl.js";
import type { KernelView, SeenFlow } from "../../xdp/kernel-view.js";
import type { Sysctls } from "../sysctls.js";
import { type Exposure, SYN_COOKIES } from "./exposure.js";

const TIMESTAMPS = "net.ipv4.tcp_timestamps";
const REPRIME_SECONDS = PRIMED_SECONDS - 20;

/** Keeps the kernel ready to finish handshakes that XDP began with Linux's own SYN cookie. See docs/internals/xdp.md. */
export class LinuxCookies {
  private everPrimed = false;

  constructor(
    private readonly view: KernelView,
    private readonly sysctls: Sysctls,
  ) {}

  /**
   * Tells XDP what it cannot read from a socket. `prepareAll` comes before a turn to Linux's cookie, since a flood would
   * fill the SYN queue of a socket that is not ready.
   */
  describeHost(losesRequests: boolean, prepareAll: () => void): void {
    this.view.describeHost({ ticksPerSecond: ticksPerSecond(), largestReceiveBuffer: largestReceiveBuffer() });
    this.view.foreseesLinuxCookies = losesRequests;
    try {
      prepareAll();
    } finally {
      this.view.describeHost({ hostLosesRequests: Number(losesRequests) });
    }
  }

  /** For the sockets that these flows lead to. Returns what stood in the way, if anything did. */
  prepare(flows: readonly SeenFlow[]): Exposure | undefined {
    if (flows.length === 0 || readSysctl(SYN_COOKIES) === "0") return undefined;
    try {
      if (readSysctl(TIMESTAMPS) === "1") {
        this.sysctls.set(
          TIMESTAMPS,
          "2",
          "Linux's SYN cookie keeps window scale and SACK in a timestamp with no offset",
        );
      }
      this.prime(flows.filter((flow) => this.view.probe(flow).primedSecondsAgo > REPRIME_SECONDS));
      return undefined;
    } catch (error) {
      if (!(error instanceof TfoctlError)) throw error;
      const reason = `The kernel would refuse the handshakes that XDP answers. ${error.problem}`;
      return { cause: "cookie_refused", reason, remedy: error.remedy };
    }
  }

  /** Once no listener needs such cookies. */
  release(): void {
    this.sysctls.restore(TIMESTAMPS);
  }

  private prime(flows: readonly SeenFlow[]): void {
    if (flows.length === 0) return;
    const level = this.everPrimed ? "debug" : "info";
    const reason = `for an instant every ${REPRIME_SECONDS} s: a socket takes SYN cookies only after Linux has made one on it`;
    this.sysctls.set(SYN_COOKIES, "2", reason, level);
    try {
      for (const flow of flows) this.view.probe(flow, true);
    } finally {
      this.sysctls.restore(SYN_COOKIES, level);
    }
    this.everPrimed = true;
  }
}
