import { describe, expect, test } from "vitest";
import { Census } from "../../agent/tcp/fairness/census.js";
import { Holder, Ranking } from "../../agent/tcp/fairness/holder.js";
import { Random } from "../kit/index.js";

test("a ranking gives the greatest holder, and among equals the slowest, while amounts fall", () => {
  for (let seed = 1; seed <= 30; seed++) {
    const random = new Random(seed);
    const draw = () => Object.assign(new Holder(), { amount: random.int(1, 6), longestLag: random.int(0, 999) });
    const left = new Set(Array.from({ length: seed }, draw));
    const ranking = new Ranking([...left]);
    const rankOf = ({ amount, longestLag }) => 1000 * amount + longestLag;
    while (left.size > 0) {
      const { greatest } = ranking;
      expect(rankOf(greatest)).toBe(Math.max(...[...left].map(rankOf)));
      if (--greatest.amount > 0) continue;
      left.delete(greatest);
      ranking.dropGreatest();
    }
    expect(ranking.greatest).toBeUndefined();
  }
});

describe("a holder's slowest connection", () => {
  const resource = { amountOf: ({ amount }) => amount, lagOf: ({ lag }) => lag };

  function holderOf(...specs) {
    const holder = new Holder();
    const connections = specs.map((spec) => ({
      amount: 1,
      proven: true,
      has() {
        return this.proven;
      },
      ...spec,
    }));
    for (const each of connections) holder.add(each, each.amount, each.lag, each.lag >= 1000);
    return {
      holder,
      connections,
      slowest: (lag, spared) => connections.indexOf(holder.slowest(resource, lag, spared)),
    };
  }

  test("lags by at least what is asked, still holds something, and is not the one that asks", () => {
    const { holder, connections, slowest } = holderOf({ lag: 30 }, { lag: 2000 }, { lag: 10 }, { lag: 20 });
    expect([holder.moving, slowest(2001), slowest(2000)]).toEqual([3, -1, 1]);
    connections[1].amount = 0;
    expect([slowest(0), slowest(0, connections[0])]).toEqual([0, 3]);
    for (const each of connections) each.amount = 0;
    expect(slowest(0)).toBe(-1);
  });

  test("is an unproven one first, unless it must be slow, or has been proven or emptied since", () => {
    const unproven = { lag: 0, proven: false };
    const { connections, slowest } = holderOf({ lag: 2000 }, unproven, unproven, unproven);
    expect([slowest(1000), slowest(0)]).toEqual([0, 3]);
    connections[3].proven = true;
    connections[2].amount = 0;
    expect(slowest(0)).toBe(1);
  });
});

describe("a census", () => {
  const [PATIENCE, EXCESS, POOL] = [1000, 50, 24];

  /** "A1 5 1000" is a connection of source 1 on listener A that holds 5 and lags by 1,000 ms. */
  function connectionOf(text: string) {
    const [name, amount, lag = 0] = text.split(" ");
    const endpoints = { ipv4: true, remote3: Number(name[1]) };
    return { text, listener: name[0], endpoints, amount: Number(amount), lag: Number(lag), has: () => true };
  }

  const censusOf = (texts: string[], yieldsToItself = true) => censusAmong(texts.map(connectionOf), yieldsToItself);

  function censusAmong(connections, yieldsToItself = true) {
    const core = {
      forEachConnection: (visit) => connections.map(visit),
      secrets: { flowHash: { ofWords: (_, low) => low } },
    };
    return new Census(core, {
      patienceMs: PATIENCE,
      excess: EXCESS,
      yieldsToItself,
      amountOf: ({ amount }) => amount,
      lagOf: ({ lag }) => lag,
      shareOf: (competitors) => POOL / competitors,
      reclaim: (connection) => Object.assign(connection, { amount: 0 }),
    });
  }

  const claimant = connectionOf("A1 0");

  test.each([
    ["nobody who moves", ["B1 25", "B2 25", "A2 50 999"], undefined],
    ["nobody of a listener that is just at the excess", ["B1 25", "B2 25"], undefined],
    ["a slow source, past a greater one that moves", ["B1 9", "B2 5 1000"], "B2 5 1000"],
    ["a source over the excess, before a slow one", ["B1 51", "B2 9 5000"], "B1 51"],
    ["a slow source, before one at the excess", ["B1 50", "B2 9 1000"], "B2 9 1000"],
    ["the greatest source of a listener over the excess", ["B1 25", "B2 26"], "B2 26"],
    ["the greatest listener, before a slower", ["B1 5 9000", "C1 6 1000", "D1 4 9000"], "C1 6 1000"],
    ["the next listener, if the greatest moves", ["B1 5 9000", "C1 6"], "B1 5 9000"],
    ["another listener with a lead of two", ["A2 4 9000", "B1 6 1000"], "B1 6 1000"],
    ["its own listener, against a lead of one", ["A2 4 9000", "B1 5 1000"], "A2 4 9000"],
    ["the slowest connection of the source", ["A2 1 2000", "A2 1 3000", "A2 9 1000"], "A2 1 3000"],
    ["the slower of equal sources", ["A2 3 2000", "A3 3 3000", "A4 3 1000"], "A3 3 3000"],
    ["a neighbour over the excess", ["A2 51"], "A2 51"],
    ["no neighbour over the excess that leads by one", ["A1 60", "A2 61"], undefined],
    ["a neighbour over the excess that leads by two", ["A1 60", "A2 62"], "A2 62"],
    ["a lesser slow neighbour, while it lacks its share", ["A1 23", "A2 1 1000"], "A2 1 1000"],
    ["no lesser neighbour, once it has its share", ["A1 24", "A2 23 1000"], undefined],
    ["a slow neighbour that holds as much", ["A1 24", "A2 24 1000"], "A2 24 1000"],
    ["its own slow connection", ["A1 20", "A1 10 1000"], "A1 10 1000"],
  ])("chooses %s", (_, connections, chosen) => {
    expect(censusOf(connections).choose(claimant, undefined)?.connection.text).toBe(chosen);
  });

  test("spares a source's own connections where the resource says so", () => {
    expect(censusOf(["A1 20", "A1 10 1000"], false).choose(claimant, undefined)).toBeUndefined();
  });

  test.each([
    [[], 24],
    [["A1 1", "A1 1"], 24],
    [["A2 1", "A2 1"], 12],
    [["A1 1", "A2 1", "A3 1"], 8],
    [["B1 1", "B2 1"], 12],
    [["A2 1", "B1 1", "C1 1"], 4],
    [["A2 1 1000", "B1 1 1000", "C1 0"], 24],
  ])("among %j gives a share of %i: by listener, then by source, and none to the slow", (connections, share) => {
    const census = censusOf(connections);
    expect(census.shareOf(claimant, census.holderOf(claimant))).toBe(share);
  });

  describe("in place of a real connection", () => {
    /** Returns who gives way for "B1 9", beside a handshake that has had so many timeouts. */
    function givesWay(timeouts: number, since = {}, chosenIsProven = true) {
      const [real, forged] = ["B1 9 1000", "B2 1"].map(connectionOf);
      real.has = () => chosenIsProven;
      Object.assign(forged, { handshake: { timeouts }, has: () => false });
      const census = censusAmong([real, forged]);
      Object.assign(forged, since);
      return census.reclaim(census.choose(claimant)).text;
    }

    test("takes one whose SYN-ACK went unanswered, unless that has since been proven or emptied", () => {
      const spared = [givesWay(0), givesWay(1, { handshake: undefined }), givesWay(1, { amount: 0 })];
      expect([givesWay(1), ...spared]).toEqual(["B2 1", ...Array(3).fill("B1 9 1000")]);
    });

    test("takes nobody else for one that is unproven itself, nor a handshake of our own", () => {
      expect([givesWay(1, {}, false), givesWay(1, { listener: undefined })]).toEqual(Array(2).fill("B1 9 1000"));
    });
  });

  test("stays true as one source takes from another", () => {
    const census = censusOf([...Array(7).fill("B1 1 1000"), "B2 0"]);
    let taken = 0;
    for (let choice = census.choose(claimant); choice && taken < 9; choice = census.choose(claimant), taken++) {
      census.transfer(choice, claimant);
    }
    const holders = [claimant, connectionOf("B1 0")].map((each) => census.holderOf(each));
    expect([census.size, taken, holders]).toMatchObject([7, 3, [{ amount: 3 }, { amount: 4, slowAmount: 7 }]]);
  });
});
