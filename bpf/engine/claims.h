/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Keeps a handshake with one worker until that has published its flow. A worker may be slow, and some devices move a
 * flow to another queue when its sender retransmits. Two workers would then each open the connection.
 */
#pragma once

#include "maps.h"

#define UNCLAIMED 0xffff
#define CLAIM_SLOTS 4096
#define CLAIM_MS 30000

struct claim {
	__u32 tag;
	__u32 time;
	__u32 queue;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, CLAIM_SLOTS);
	__type(key, __u32);
	__type(value, struct claim);
} claims SEC(".maps");

/*
 * The queue on which this flow was first seen. It goes by the flow alone, since the engine may get one copy of a SYN and
 * XDP answer the next. A collision only forgets one, or sends one the long way round.
 */
static __always_inline __u32 claim_queue(const struct packet *packet, __u32 queue)
{
	const struct flow_key *flow = &packet->flow;
	__u32 ports = (__u32)flow->local_port << 16 | flow->remote_port;
	__u32 tag = (flow->remote_address[3] * 0x9e3779b1 ^ ports) * 0x9e3779b1;
	struct claim *claim = entry(&claims, (tag ^ tag >> 16) % CLAIM_SLOTS);
	if (!claim)
		return queue;
	if (claim->tag != tag || packet->now - claim->time > CLAIM_MS)
		*claim = (struct claim){ tag, packet->now, queue };
	return claim->queue;
}
