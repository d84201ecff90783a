import { once } from "node:events";
import { lstatSync, rmSync } from "node:fs";
import { connect, type Server } from "node:net";
import { dirname } from "node:path";
import { TfoctlError } from "../../base/error.js";
import { makeFolder } from "../../base/folder.js";
import { bindTo } from "../../linux/unix.js";
import { codeOf, reasonOf } from "../os-error.js";

const ANOTHER_PATH = "set another path with control_socket or --socket.";

/** Listens on a Unix socket that only this user can open. It replaces a dead agent's socket, and nothing else. */
export async function listenPrivately(server: Server, path: string): Promise<void> {
  try {
    makeFolder(dirname(path), 0o755);
    await removeStale(path);
    // A chmod afterwards would leave a moment in which anyone could connect.
    const umask = process.umask(0o177);
    try {
      server.listen({ fd: bindTo(path) });
    } finally {
      process.umask(umask);
    }
    await once(server, "listening");
  } catch (error) {
    if (error instanceof TfoctlError) throw error;
    const problem = `Cannot create the control socket ${path}: ${reasonOf(error)}.`;
    throw new TfoctlError("TFOCTL_CONTROL_SOCKET", problem, `Let this user write to its folder, or ${ANOTHER_PATH}`);
  }
}

async function removeStale(path: string): Promise<void> {
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (!found) return;
  if (!found.isSocket()) {
    throw new TfoctlError(
      "TFOCTL_CONTROL_SOCKET",
      `${path} exists and is not a socket.`,
      `Move it, or ${ANOTHER_PATH}`,
    );
  }
  if (await isListening(path)) {
    const remedy = `Stop it with \`tfoctl stop\`. To run a second agent, ${ANOTHER_PATH}`;
    throw new TfoctlError("TFOCTL_ALREADY_RUNNING", `Another agent is already running at ${path}.`, remedy);
  }
  // Another agent that is starting may have replaced it meanwhile; our bind then fails, as it should.
  if (lstatSync(path, { throwIfNoEntry: false })?.ctimeMs === found.ctimeMs) rmSync(path, { force: true });
}

async function isListening(path: string): Promise<boolean> {
  const probe = connect(path);
  try {
    await once(probe, "connect");
    return true;
  } catch (error) {
    if (codeOf(error) === "ECONNREFUSED") return false;
    // A frozen agent whose backlog has filled.
    if (codeOf(error) === "EAGAIN") return true;
    throw error;
  } finally {
    probe.destroy();
  }
}
