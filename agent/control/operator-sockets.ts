import { close } from "../linux/libc.js";
import { noRefusals, type RefusalCounts } from "./client-limit.js";
import { type MetricsServer, type Monitored, serveMetrics } from "./metrics/http.js";
import { type Answer, ControlServer } from "./socket/server.js";

/** Where operators reach the agent: the control socket, and the metrics endpoint. */
export class OperatorSockets {
  readonly refusals: Record<"control" | "metrics", RefusalCounts> = { control: noRefusals(), metrics: noRefusals() };
  private control: ControlServer | undefined;
  private metrics: MetricsServer | undefined;

  constructor(
    private readonly answer: Answer,
    private readonly monitored: Monitored,
  ) {}

  /** `fd` is what another agent's `lend` gave. */
  async openControl(path: string, fd?: number): Promise<void> {
    this.control = new ControlServer(this.answer, this.refusals.control);
    await this.control.listen(path, fd);
  }

  /** Keeps an endpoint that is open already. */
  async openMetrics(listen: string | undefined, fd?: number): Promise<void> {
    if (listen !== undefined && !this.metrics) this.metrics = await this.serve(listen, fd);
    else if (fd !== undefined) close(fd);
  }

  /** Moves the endpoint to `listen`, but only if that can be opened and `change` then succeeds. */
  async moveMetrics(listen: string | undefined, change: () => Promise<void>): Promise<void> {
    let spare = listen === undefined ? undefined : await this.serve(listen);
    try {
      await change();
      [this.metrics, spare] = [spare, this.metrics];
    } finally {
      spare?.close();
    }
  }

  /** Stops accepting, and gives the listening sockets to the caller. */
  lend(): Record<"control" | "metrics", number | undefined> {
    return { control: this.control?.lend(), metrics: this.metrics?.lend() };
  }

  close(): void {
    this.metrics?.close();
    this.control?.close();
  }

  private serve(listen: string, fd?: number): Promise<MetricsServer> {
    return serveMetrics(listen, this.monitored, this.refusals.metrics, fd);
  }
}
