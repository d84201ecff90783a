// Servers that know nothing of Fast Open, each run by a user of its own. They answer "/" with GREETING.
import { chownSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Host } from "../../cli/lab/host.js";
import type { LabProcess } from "../../cli/lab/process.js";
import { GREETING } from "../../cli/lab/requests.js";

const asUser = (id: number) => ["setpriv", `--reuid=${id}`, `--regid=${id}`, "--clear-groups"];

async function start(host: Host, command: string[], ready: RegExp): Promise<LabProcess> {
  const server = host.spawn(command, { cwd: "/" });
  await server.untilOutput(ready);
  return server;
}

function siteOf(host: Host, user: number): string {
  const root = join(host.lab.folder, host.lab.uniqueName("site"));
  mkdirSync(root);
  chownSync(root, user, user);
  writeFileSync(join(root, "index.html"), GREETING);
  return root;
}

/** It prints each request's method and client. */
export function startNodeAs(host: Host, user: number, port: number): Promise<LabProcess> {
  const program = `http.createServer((request, response) => {
      console.log(request.method, request.socket.remoteAddress);
      response.end(${JSON.stringify(GREETING)});
    }).listen(${port}, () => console.log("ready"))`;
  return start(host, [...asUser(user), process.execPath, "-e", program], /ready/);
}

/** Its backlog is 5. */
export function startPythonAs(host: Host, user: number, port: number): Promise<LabProcess> {
  const program = ["/usr/bin/python3", "-u", "-m", "http.server", "--bind", "::", "--directory", siteOf(host, user)];
  return start(host, [...asUser(user), ...program, `${port}`], /Serving/);
}

/** Each worker has a socket of its own for each family. */
export async function startNginxAs(host: Host, user: number, port: number) {
  const root = siteOf(host, user);
  const temporaryPaths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path ${use};`);
  const configure = (workers: number) =>
    writeFileSync(
      join(root, "nginx.conf"),
      `daemon off; worker_processes ${workers}; pid nginx.pid; error_log stderr notice; events {}
      http {
        access_log off; ${temporaryPaths.join(" ")}
        server { listen ${port} reuseport; listen [::]:${port} reuseport; root ${root}; }
      }`,
    );
  configure(2);
  const master = await start(host, [...asUser(user), "nginx", "-p", root, "-c", "nginx.conf"], /start worker process/);
  return {
    master,
    setWorkers(workers: number) {
      configure(workers);
      master.signal("SIGHUP");
    },
  };
}
