/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Follows a sample of handshakes past XDP, so that the agent can tell whether they become connections. A watch begins
 * only with a verified cookie, or with a source that has shown one, so forged packets start none.
 * agent/control/protection/guard.ts draws the conclusions.
 */
#pragma once

#include "admission/pressure.h"
#include "kernel/calls.h"
#include "kernel/held_acks.h"
#include "kernel/sockets.h"

#define WATCH_WAYS 4
#define NO_WATCH WATCH_WAYS

/* The watches that a source may use. With one each, two sources that met there could shut each other out. */
struct watch_set {
	struct watch ways[WATCH_WAYS];
};

/* At this rate, a guess at 23 bits succeeds once in half an hour. */
#define HARMLESS_GUESSES_PER_SECOND 4096
/* And at this one, once in a day and a half. So does one at 29 bits at the rate above. */
#define RARE_GUESSES_PER_SECOND 64

static struct rate guess_rates[MAX_LISTENERS];

/* A segment of no connection may be a guess at a cookie. True if there have been too many just now to trust one that is right. */
static __always_inline bool count_guess(const struct visit *visit)
{
	return exceeds_rate(&guess_rates[visit->slot], visit->packet->now, HARMLESS_GUESSES_PER_SECOND);
}

static __always_inline bool guesses_are_rare(const struct visit *visit)
{
	return guess_rates[visit->slot].count <= RARE_GUESSES_PER_SECOND * RATE_WINDOW_MS / 1000;
}

static __always_inline void count_stray(const struct visit *visit)
{
	count_guess(visit);
	if (!guesses_are_rare(visit))
		note_time(&visit->load->last_stray_rush, visit->packet->now);
}

/* Of a verified ACK. Our cookie has 23 secret bits, and the echo of its timestamp 15 more. Linux's has 29. */
static __always_inline enum proof proof_of(const struct visit *visit, bool linux_cookie)
{
	if (visit->packet->verdict.round_trip)
		return PROOF_SURE;
	if (count_guess(visit))
		return linux_cookie ? PROOF_GOOD : PROOF_WEAK;
	return linux_cookie || guesses_are_rare(visit) ? PROOF_SURE : PROOF_GOOD;
}

static __always_inline struct watch_set *watches_of(const struct visit *visit)
{
	const __u32 sets = WATCHES_PER_LISTENER / WATCH_WAYS;
	__u32 spread = bpf_ntohl(visit->packet->flow.remote_address[3]) * 0x9e3779b1 >> 24;
	__u64 index = visit->slot * sets + spread % sets;
	OPAQUE(index);
	return (struct watch_set *)visit->ledger->watches + index % (MAX_LISTENERS * sets);
}

/*
 * None if the source has a watch of this kind already: the retries of one that fails would else take them all. Trials
 * last longer, and so get only the first way.
 */
VERIFIED_ALONE int free_watch(const struct packet *packet, const struct watch_set *set, __u32 trial)
{
	int found = NO_WATCH;
	for (int way = 0; packet && set && way < WATCH_WAYS; way++) {
		const struct watch *watch = &set->ways[way];
		if (watch->stage == WATCH_STAGE_FREE)
			found = trial && way ? found : way;
		else if (watch->trial == trial && same_address(watch->flow.remote_address, packet->flow.remote_address))
			return NO_WATCH;
	}
	return found;
}

static __always_inline void advance_watch(struct watch *watch, const struct packet *packet, enum watch_stage stage)
{
	watch->since = packet->now;
	/* An exchange, so that the agent sees the stage only after the rest. */
	__sync_lock_test_and_set(&watch->stage, stage);
}

VERIFIED_ALONE int begin_watch(struct xdp_md *context, const struct packet *packet, struct watch_set *set,
			       enum watch_stage stage, enum proof proof)
{
	__u64 way = (__u32)free_watch(packet, set, stage == WATCH_STAGE_OFFERED);
	OPAQUE(way);
	if (!packet || !set || way >= WATCH_WAYS)
		return 0;
	struct watch *watch = &set->ways[way];
	if (__sync_val_compare_and_swap(&watch->stage, WATCH_STAGE_FREE, WATCH_STAGE_CLAIMED) != WATCH_STAGE_FREE)
		return 0;
	watch->flow = packet->flow;
	watch->interface_index = context->ingress_ifindex;
	watch->trial = stage == WATCH_STAGE_OFFERED;
	watch->proof = proof;
	describe_handshake(&watch->last_ack, packet);
	advance_watch(watch, packet, stage);
	return call_agent(context, packet, false);
}

/* A short connection is gone before the agent looks, so its own segments are the evidence. */
VERIFIED_ALONE int follow_watch(struct xdp_md *context, const struct packet *packet, struct watch *watch)
{
	if (!packet || !watch)
		return 0;
	__u32 stage = watch->stage;
	if ((stage != WATCH_STAGE_OFFERED && stage != WATCH_STAGE_ACKNOWLEDGED) || !same_flow(&watch->flow, &packet->flow))
		return 0;
	enum holds holding = kernel_holding(context, &packet->flow, packet->ipv6);
	if (holding == HOLDS_CONNECTION || holding == HOLDS_TIME_WAIT)
		advance_watch(watch, packet, WATCH_STAGE_CONNECTED);
	else if (packet->tcp.flags & TCP_RST)
		advance_watch(watch, packet, WATCH_STAGE_FREE);
	else if (stage == WATCH_STAGE_OFFERED)
		advance_watch(watch, packet, WATCH_STAGE_ACKNOWLEDGED);
	return 0;
}

static __always_inline void follow_watches(struct xdp_md *context, const struct visit *visit)
{
	struct watch_set *set = watches_of(visit);
	for (int way = 0; way < WATCH_WAYS; way++)
		follow_watch(context, visit->packet, &set->ways[way]);
}
