import { readdirSync, readFileSync, statSync } from "node:fs";
import { findHolders } from "../../linux/holders.js";
import type { ListeningSocket } from "../../linux/listening.js";

const SERVICES = "/sys/fs/cgroup/system.slice";

/** What anyone may know of a socket: the systemd unit that made it, or else its user. */
function publicNameOf({ cgroupId, uid }: ListeningSocket): string {
  const lookUps = [
    () => readdirSync(SERVICES).find((unit) => statSync(`${SERVICES}/${unit}`).ino === cgroupId),
    () =>
      new RegExp(`^([^:\n]+):[^:\n]*:${uid}:`, "m")
        .exec(readFileSync("/etc/passwd", "utf8"))?.[1]
        .replace(/^/, "user "),
  ];
  for (const lookUp of lookUps) {
    try {
      const name = lookUp();
      if (name) return name;
    } catch {
      // A host without systemd, or a container without users.
    }
  }
  return `user ${uid}`;
}

/** Names the servers of sockets, searching /proc only once for each. */
export class ServerNames {
  private names = new Map<number, string>();

  /** By inode. Sockets that are not among these are forgotten. */
  async of(
    sockets: readonly ListeningSocket[],
    told: (inode: number) => string | undefined,
  ): Promise<Map<number, string>> {
    const found = new Map(sockets.map(({ inode }) => [inode, told(inode) ?? this.names.get(inode)]));
    const wanted = new Set([...found.keys()].filter((inode) => !found.get(inode)));
    for await (const { inode, name } of findHolders(wanted)) {
      found.set(inode, name);
      wanted.delete(inode);
    }
    this.names = new Map(sockets.map((socket) => [socket.inode, found.get(socket.inode) ?? publicNameOf(socket)]));
    return this.names;
  }
}
