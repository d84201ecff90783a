/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The flows that the engine holds. */
#pragma once

#include "maps.h"

/* Room for a client's repeated SYNs, their copies and a reset. */
#define MAX_UNPROVEN_PACKETS 32

static __always_inline struct flow_state *find_flow(const struct visit *visit)
{
	struct flow_key *flow = &visit->packet->flow;
	/* The twin of countFlow in agent/abi/ledger.ts. */
	__u32 bucket = (flow->remote_address[3] * 0x9e3779b1 ^ flow->remote_port) * 0x9e3779b1 >> (32 - FLOW_BUCKET_BITS);
	if (!visit->ledger->flow_groups[bucket % ARRAY_SIZE(visit->ledger->flow_groups)])
		return NULL;
	__u64 word = bucket / 8;
	OPAQUE(word);
	__u32 counts = visit->ledger->flow_counts[word % ARRAY_SIZE(visit->ledger->flow_counts)];
	return counts >> 4 * (bucket % 8) & 0xf ? bpf_map_lookup_elem(&flows, flow) : NULL;
}

/*
 * One forged SYN makes a flow while the listener is calm, and must not open a way to the engine for a flood. So until
 * the peer shows that it got the SYN-ACK, only a few packets pass.
 */
static __always_inline bool flow_admits(struct flow_state *state, const struct packet *packet, bool is_tcp)
{
	__u32 range = state->ack_range;
	if (!range)
		return true;
	if (is_tcp && packet->tcp.flags & TCP_ACK && acknowledgment_of(packet) - state->first_ack < range) {
		state->ack_range = 0;
		return true;
	}
	if (state->unproven_packets >= MAX_UNPROVEN_PACKETS)
		return false;
	state->unproven_packets++;
	return true;
}
