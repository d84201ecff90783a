import type { TracedFrame } from "../../workers/contract.js";
import type { Agent } from "../agent.js";
import type { Request } from "./protocol.js";
import type { Caller } from "./server.js";

/** Carries out one request of the control socket. */
export async function answer(agent: Agent, request: Request, caller: Caller): Promise<unknown> {
  switch (request.command) {
    case "status":
      return agent.status();
    case "metrics":
      return agent.metrics();
    case "samples":
      return agent.samples();
    case "conns":
      return agent.connections(request.limit);
    case "reload":
      return agent.reload();
    case "keys":
      return agent.keys();
    case "rotate":
      return agent.rotateKeys();
    case "stop":
      return request.now ? agent.close() : agent.drain();
    case "trace":
      return trace(agent, request, caller);
  }
}

async function trace(agent: Agent, { every, frames }: Request & { command: "trace" }, caller: Caller): Promise<void> {
  const onFrame = ({ time, length, bytes }: TracedFrame): void =>
    caller.send(() => ({ frame: { time, length, base64: Buffer.from(bytes).toString("base64") } }));
  const stop = agent.trace({
    every,
    onHandshake: (handshake) => caller.send(() => ({ handshake })),
    onFrame: frames ? onFrame : undefined,
  });
  caller.send(() => ({ tracing: true }));
  await caller.gone;
  stop();
}
