import { type Selection, selectsFrame } from "../../wire/selection.js";
import type { TracedFrame } from "../../workers/contract.js";
import type { Agent } from "../agent.js";
import type { Request, TraceSettings } from "./protocol.js";
import { selectionOf, selectsHandshake } from "./selection.js";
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
    case "conns_where":
      return agent.connections(request.limit, request.where);
    case "kill":
      return agent.kill(request.where);
    case "reload":
      return agent.reload();
    case "keys":
      return agent.keys();
    case "rotate":
      return agent.rotateKeys();
    case "upgrade":
      return agent.upgrade();
    case "stop":
      agent.requireCurrent();
      return request.now ? agent.close() : agent.drain();
    case "trace":
      return trace(agent, request, caller);
    case "trace_where":
      return trace(agent, request, caller, selectionOf(request.where));
  }
}

async function trace(agent: Agent, { every, frames }: TraceSettings, caller: Caller, only?: Selection): Promise<void> {
  const onFrame = ({ time, length, bytes }: TracedFrame): void => {
    if (only && !selectsFrame(only, bytes, length)) return;
    caller.send(() => ({ frame: { time, length, base64: Buffer.from(bytes).toString("base64") } }));
  };
  const stop = agent.trace({
    every,
    onHandshake: (handshake) => {
      if (!only || selectsHandshake(only, handshake)) caller.send(() => ({ handshake }));
    },
    onFrame: frames ? onFrame : undefined,
  });
  caller.send(() => ({ tracing: true }));
  await caller.gone;
  stop();
}
