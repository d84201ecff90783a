/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Follows a sample of handshakes past XDP, so that the agent can tell whether they become connections. A watch begins
 * only with a verified cookie, or with a source that has shown one, so forged packets start none.
 * agent/control/protection/guard.ts draws the conclusions.
 */
#pragma once

#include "kernel/calls.h"
#include "kernel/sockets.h"

static __always_inline struct watch *watch_of(const struct visit *visit)
{
	const struct flow_key *flow = &visit->packet->flow;
	__u32 spread = (flow->remote_address[3] ^ flow->remote_port) * 0x9e3779b1 >> 24;
	__u64 index = visit->slot * WATCHES_PER_LISTENER + spread % WATCHES_PER_LISTENER;
	OPAQUE(index);
	return &visit->ledger->watches[index % ARRAY_SIZE(visit->ledger->watches)];
}

static __always_inline void advance_watch(struct watch *watch, const struct packet *packet, enum watch_stage stage)
{
	watch->since = packet->now;
	/* An exchange, so that the agent sees the stage only after the rest. */
	__sync_lock_test_and_set(&watch->stage, stage);
}

VERIFIED_ALONE int begin_watch(struct xdp_md *context, const struct packet *packet, struct watch *watch,
			       enum watch_stage stage, __u32 beyond_guessing)
{
	if (!packet || !watch || watch->stage != WATCH_STAGE_FREE ||
	    __sync_val_compare_and_swap(&watch->stage, WATCH_STAGE_FREE, WATCH_STAGE_CLAIMED) != WATCH_STAGE_FREE)
		return 0;
	watch->flow = packet->flow;
	watch->interface_index = context->ingress_ifindex;
	watch->trial = stage == WATCH_STAGE_OFFERED;
	watch->beyond_guessing = beyond_guessing;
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
