import type { ProbeReport } from "../../agent/library/probe.js";
import type { Attempt, ProbeVerdict } from "../../agent/library/probe-verdict.js";
import { type Palette, table } from "../terminal.js";

const FIND_THE_BOX = "Probe from nearer the server to find the firewall or NAT that does it.";

const CHECK_THE_UPSTREAM =
  "If it is a proxy, its upstream may be down: see `tfoctl status` there. If it does not speak HTTP, give --data.";
const NOT_THROUGH_XDP = "The address is this host's own, so the packets did not pass through XDP.";

type Finding = readonly [finding: string, remedy: string];

const FINDINGS: Record<Exclude<ProbeVerdict, "works">, Finding> = {
  unreachable: ["even a plain connection fails", "Check the address, the port and any firewall on the way."],
  server_resets: ["the server accepts a plain connection, then resets it with no answer", CHECK_THE_UPSTREAM],
  no_cookie: ["the server offers no cookie", "Turn it on at the server. If it is on, the path strips the option."],
  cookie_rejected: [
    "the server rejects its own cookie, as a fleet with different keys does",
    "Give every host behind the address the same secret and a correct clock. A NAT that varies this host's address looks the same.",
  ],
  data_not_acknowledged: [
    "the server gives a cookie, but does not acknowledge the SYN's data",
    "It may be over its limit of pending requests or under a SYN flood, or the path strips the data.",
  ],
  option_dropped: ["the path drops SYNs that carry the option", FIND_THE_BOX],
  data_dropped: ["the path drops SYNs that carry data", FIND_THE_BOX],
  option_reflected: [
    "the option comes back as it was sent",
    "The server or a proxy copies options that it does not know.",
  ],
  stalls: ["the connection stalls after the SYN-ACK, although a plain one gets an answer", FIND_THE_BOX],
};

const FAILURES: Record<string, string> = { timed_out: "no answer", unreachable: "host unreachable" };

const milliseconds = (value: number): string => `${value.toFixed(value < 10 ? 2 : 1)} ms`;

function describeSyn({ sent, synDataBytes }: Attempt): string {
  const option = { plain: "plain", cookie_request: "cookie request", cookie: "cookie", tcpct: "Cookie option" }[sent];
  return synDataBytes > 0 ? `${option}, ${synDataBytes} bytes` : option;
}

function describeAnswer(attempt: Attempt): string {
  if (attempt.reflected) return "option reflected";
  if (attempt.cut) return attempt.synDataAcknowledged ? "data acknowledged, then reset" : "connected, then reset";
  if (attempt.failure) return FAILURES[attempt.failure] ?? attempt.failure;
  if (attempt.synTransmissions > 1) return "answered only when sent again";
  if (attempt.step === "plain") return "connected";
  if (attempt.synDataAcknowledged) return "data acknowledged";
  if (attempt.step === "option") return attempt.cookie ? "cookie" : "no cookie";
  return attempt.cookie && !attempt.tcpct ? "data not acknowledged, new cookie" : "data not acknowledged";
}

/** One row for all the attempts that went the same way. */
function attemptRows(attempts: readonly Attempt[]): string[][] {
  const groups = new Map<string, Attempt[]>();
  for (const attempt of attempts) {
    const key = `${describeSyn(attempt)}\n${describeAnswer(attempt)}`;
    groups.set(key, [...(groups.get(key) ?? []), attempt]);
  }
  return [...groups].map(([key, group]) => {
    const times = group.flatMap(({ firstByteMs }) => firstByteMs ?? []);
    return [...key.split("\n"), String(group.length), times.length > 0 ? milliseconds(Math.min(...times)) : "-"];
  });
}

function describeSaving({ attempts, savedMs, roundTripMs = 0 }: ProbeReport): string {
  const roundTrip = `The round trip is ${milliseconds(roundTripMs)}`;
  if (attempts.some((attempt) => attempt.synDataAcknowledged))
    return `${roundTrip}; data in the SYN saved ${milliseconds(savedMs)}.`;
  return `${roundTrip}; none is saved, because the server does not do accelerated open.`;
}

function findingOf(verdict: keyof typeof FINDINGS, { ownHost, attempts: [plain] }: ProbeReport): Finding {
  const refused = plain.failure === "refused";
  if (ownHost && refused) {
    const remedy = `${NOT_THROUGH_XDP} An engine listener answers only other hosts: probe from one.`;
    return ["no socket of this host's kernel listens there", remedy];
  }
  if (refused) return ["a plain connection is refused", "Check the port, and that the server or the agent runs."];
  const [finding, remedy] = FINDINGS[verdict];
  if (!ownHost || verdict === "server_resets") return [finding, remedy];
  return [finding, `${NOT_THROUGH_XDP} Probe from another host to see what clients get.`];
}

/** What a success leaves unshown. */
function caveatsOf({ ownHost, attempts }: ProbeReport): string[] {
  const silent = attempts.every(({ firstByteMs }) => firstByteMs === undefined);
  return [
    ...(silent ? [`The server never answered the data. ${CHECK_THE_UPSTREAM}`] : []),
    ...(ownHost ? [`${NOT_THROUGH_XDP} Probe from another host to see what clients get.`] : []),
  ];
}

export function describeProbe(report: ProbeReport, { dim, green, red }: Palette): string[] {
  const protocol = report.protocol === "tcpct" ? "TCPCT" : "Fast Open";
  const [heading, ...rows] = table([["SYN", "RESULT", "TIMES", "FIRST BYTE"], ...attemptRows(report.attempts)], "llrr");
  const evidence = [dim(heading), ...rows, ""];
  if (report.verdict === "works")
    return [
      ...evidence,
      green(`${protocol} works with ${report.target}.`),
      describeSaving(report),
      ...caveatsOf(report),
    ];
  const [finding, remedy] = findingOf(report.verdict, report);
  const outcome = report.attempts.length === 1 ? "could not be tried" : "does not work";
  return [...evidence, red(`${protocol} ${outcome} with ${report.target}: ${finding}.`), remedy];
}
