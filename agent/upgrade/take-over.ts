import { now } from "../base/clock.js";
import { messageOf, TfoctlError } from "../base/error.js";
import { version } from "../base/version.js";
import type { Estate, Inheritance } from "../control/succession.js";
import { close } from "../linux/libc.js";
import type { WorkerPool } from "../workers/pool.js";
import { writeMarks } from "./marks.js";
import { FORMAT, type Messages } from "./messages.js";
import { Channel, Silence } from "./state/channel.js";
import type { Supervision } from "./supervision.js";

/** The new agent's side of an upgrade. */
export class TakeOver {
  readonly inheritance: Inheritance;
  private readonly channel: Channel<Messages>;
  private readonly workerChannels: number[] = [];
  private resumedAt = 0;
  private done = false;

  constructor(
    fd: number,
    private readonly supervision: Supervision,
  ) {
    this.channel = new Channel(fd);
    const { body, descriptors } = explainingSilence(() => {
      this.channel.send("hello", { version });
      return this.channel.receive("offer");
    });
    if (body.format > FORMAT) {
      const problem = `The running agent's state has format ${body.format}, and this version reads up to ${FORMAT}.`;
      throw this.refuse(new TfoctlError("TFOCTL_UPGRADE_FAILED", problem, "To go back to it, restart the agent."));
    }
    supervision.underSystemd = body.underSystemd;
    const maps = new Map<string, number>();
    for (const [key, each] of descriptors) {
      if (typeof key === "string") maps.set(key, each);
      else this.workerChannels[key] = each;
    }
    const { pool } = body.inheritance;
    this.inheritance = { ...body.inheritance, pool: { ...pool, attachment: { ...pool.attachment, maps } } };
  }

  /** Tells the old agent why this one cannot start. */
  refuse<Reason>(error: Reason): Reason {
    if (!this.done) this.channel.fail(messageOf(error));
    return error;
  }

  async run(pool: WorkerPool, settle: (estate: Estate) => Promise<void>): Promise<void> {
    let estate!: Estate;
    await pool.takeOver(async () => {
      await this.takeDevices(pool);
      await this.channel.readable();
      const { body, descriptors: sockets } = explainingSilence(() => this.channel.receive("estate"));
      estate = { history: body.history, sockets };
      return body.statistics;
    });
    await settle(estate);
    explainingSilence(() => this.channel.send("serving", { resumedAt: this.resumedAt }));
    this.done = true;
    for (const fd of [...this.workerChannels, ...this.inheritance.pool.attachment.maps.values()]) close(fd);
    this.channel.close();
  }

  private async takeDevices(pool: WorkerPool): Promise<void> {
    const { channel } = this;
    const { front, interfaces } = pool.attachment;
    explainingSilence(() => {
      channel.send(
        "ready",
        null,
        new Map(interfaces.attached.map(({ site, xdp }) => [site.device.index, xdp.program.fd])),
      );
      writeMarks(front.ledger, channel.receive("freeze").body);
      channel.send("frozen", null);
    });
    // The first worker is in this thread, which it blocks, so it is asked last.
    const taking = [...this.workerChannels.entries()].reverse().map(([at, fd]) => pool.engines.workers[at].take(fd));
    const { body: marks, descriptors } = explainingSilence(() => channel.receive("commit"));
    writeMarks(front.ledger, marks);
    for (const { site, xdp } of interfaces.attached) {
      const fd = descriptors.get(site.device.index);
      if (fd !== undefined) xdp.link = { fd, close: () => close(fd) };
    }
    this.supervision.holdLifeline(descriptors.get("lifeline"));
    await Promise.all(taking);
    this.resumedAt = now();
  }
}

function explainingSilence<Result>(talk: () => Result): Result {
  try {
    return talk();
  } catch (error) {
    if (!(error instanceof Silence)) throw error;
    throw new TfoctlError("TFOCTL_UPGRADE_LOST", "The old agent ended during the upgrade.", "Start the agent again.");
  }
}
