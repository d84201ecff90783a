import { cookieConstants } from "./cookies.js";
import { AnsweredBy, FastOpenResult, ListenerCounters, XdpDrop, XdpEvent } from "./counters.js";
import { Hook, hookConstants, UpperAddress } from "./hooks.js";
import type { Declared } from "./layout.js";
import { Ledger, ListenerLoad, ledgerConstants } from "./ledger.js";
import {
  AnnexedSyn,
  Answer,
  Call,
  Challenge,
  Egress,
  EgressState,
  HeldAck,
  Holding,
  ListenerPrefix,
  LocalPrefix,
  Pickup,
  Probe,
  Proof,
  protectionConstants,
  SparedSource,
  Sparing,
  Use,
  Watch,
  WatchStage,
} from "./protection.js";
import * as routing from "./routing.js";
import { Access, AccessKey, EndpointKey, ListenerSettings, Settings, SipKey, settingsConstants } from "./settings.js";
import { StatelessReason, TraceAction, TraceRecord, traceConstants } from "./trace.js";
import { FastOpenVerdict, FlowKey, FlowState, Verdict, VerdictKind, verdictConstants } from "./verdict.js";

const declarations: Declared[][] = [
  [verdictConstants, VerdictKind, FastOpenVerdict, Verdict, FlowKey, FlowState],
  [routing.Sender],
  [
    protectionConstants,
    WatchStage,
    Proof,
    Sparing,
    Use,
    HeldAck,
    Watch,
    Answer,
    Challenge,
    Call,
    ListenerPrefix,
    SparedSource,
    LocalPrefix,
    Holding,
    Probe,
  ],
  [AnnexedSyn, Pickup, EgressState, Egress],
  [ledgerConstants, ListenerLoad, Ledger],
  [AnsweredBy, FastOpenResult, XdpEvent, XdpDrop, ListenerCounters],
  [settingsConstants, SipKey, ListenerSettings, Settings, EndpointKey, AccessKey, Access],
  [hookConstants, Hook, UpperAddress],
  [routing.routingConstants, routing.ChoiceKind, routing.Choice, routing.Branch, routing.Exit, routing.NeighbourState],
  [routing.NeighbourKey, routing.Neighbour, routing.Hop, routing.Routing, routing.Parcel],
  [cookieConstants],
  [traceConstants, TraceAction, StatelessReason, TraceRecord],
];

/** The text of abi.h, which the programs in bpf/ include. */
export function renderAbiHeader(): string {
  const preamble =
    "/* Generated from agent/abi, where the fields are explained. */\n#pragma once\n#include <linux/types.h>";
  return `${[preamble, ...declarations.flat().map((each) => each.declaration)].join("\n\n")}\n`;
}
