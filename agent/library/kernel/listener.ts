import { messageOf } from "../../base/error.js";
import { type KernelCalls, loadKernelCalls, whyNoKernelCalls } from "../platform.js";

const DEFAULT_QUEUE_LENGTH = 1024;
/** The bit of net.ipv4.tcp_fastopen that allows servers. */
const SERVER_BIT = 2;

/** Why a server has plain TCP. Stable across releases, so that programs may test it. */
export type FastOpenObstacle = "unsupported" | "sysctl" | "not_tcp" | "not_listening" | "cluster_primary" | "refused";

export type FastOpenStatus =
  | { readonly enabled: true; readonly queueLength: number; readonly code?: undefined; readonly reason?: undefined }
  | { readonly enabled: false; readonly code: FastOpenObstacle; readonly reason: string };

export const off = (code: FastOpenObstacle, reason: string): FastOpenStatus => ({ enabled: false, code, reason });

/** Turns Fast Open on for the listening socket that `find` gives. A queue that is already set stays, unless one is given. */
export async function enableOn(
  find: (kernel: KernelCalls) => number | undefined,
  queueLength: number | undefined,
): Promise<FastOpenStatus> {
  const unsupported = whyNoKernelCalls();
  if (unsupported) return off("unsupported", unsupported);
  try {
    const kernel = await loadKernelCalls();
    const fd = find(kernel);
    if (fd === undefined) return off("not_listening", "The server closed before Fast Open could be turned on.");
    kernel.setQueueLength(fd, queueLength ?? (kernel.queueLengthOf(fd) || DEFAULT_QUEUE_LENGTH));
    return sysctlObstacle(kernel) ?? { enabled: true, queueLength: kernel.queueLengthOf(fd) };
  } catch (error) {
    return off("refused", `The kernel refused to turn Fast Open on: ${messageOf(error)}.`);
  }
}

function sysctlObstacle(kernel: KernelCalls): FastOpenStatus | undefined {
  const setting = kernel.readSysctl("net.ipv4.tcp_fastopen");
  if (setting === undefined)
    return off("sysctl", "net.ipv4.tcp_fastopen cannot be read, so Fast Open may be off for servers.");
  if (Number(setting) & SERVER_BIT) return undefined;
  const remedy = `sudo sysctl -w net.ipv4.tcp_fastopen=${Number(setting) | SERVER_BIT}`;
  const problem = `net.ipv4.tcp_fastopen is ${setting}, which turns Fast Open off for servers.`;
  return off("sysctl", `${problem} This turns it on, with no restart: ${remedy}`);
}
