import { readFileSync } from "node:fs";

const ABORTS = ["TCPAbortOnData", "TCPAbortOnClose"];

/** How many connections the namespace's applications have reset: by SO_LINGER, or by closing one with data unread. */
export function countTcpAborts(): number {
  const lines = readFileSync("/proc/thread-self/net/netstat", "latin1").split("\n");
  const [names = [], values = []] = lines.filter((line) => line.startsWith("TcpExt:")).map((line) => line.split(" "));
  return ABORTS.reduce((sum, name) => sum + Number(values[names.indexOf(name)] ?? 0), 0);
}
