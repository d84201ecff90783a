/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Remembers the handshakes whose cookies were just verified. For a moment the engine or the kernel has yet to make
 * the connection, and the segments right behind the first must neither be dropped nor make it again.
 */
#pragma once

#include "maps.h"

#define HANDOVER_SLOTS 16384
#define IN_XDP 0
/* A segment on another CPU may reach TCP before the connection exists, so it needs a request of its own. */
#define IN_TC_OF(skb) (1 + ((skb)->ifindex * 1021 + bpf_get_smp_processor_id()) % (HANDOVER_SLOTS - 1))

struct handover {
	__be32 acknowledgment;
	__u32 time;
};

/* A collision costs one retransmission. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, HANDOVER_SLOTS);
	__type(key, __u32);
	__type(value, struct handover);
} handovers SEC(".maps");

/* The ACK number is the cookie, and so already a keyed hash of the flow. Each `place` on its way has its own record. */
static __always_inline struct handover *handover_at(const struct packet *packet, __u32 place)
{
	return entry(&handovers, (packet->tcp.acknowledgment + place) % HANDOVER_SLOTS);
}

static __always_inline void remember_handover_at(const struct packet *packet, __u32 place)
{
	struct handover *handover = handover_at(packet, place);
	if (handover)
		*handover = (struct handover){ packet->tcp.acknowledgment, packet->now };
}

static __always_inline bool handed_over_at(const struct packet *packet, __u32 place, __u32 span_ms)
{
	struct handover *handover = handover_at(packet, place);
	return handover && handover->acknowledgment == packet->tcp.acknowledgment &&
	       packet->now - handover->time <= span_ms;
}

static __always_inline void remember_handover(const struct packet *packet)
{
	remember_handover_at(packet, IN_XDP);
}

static __always_inline bool handed_over_within(const struct packet *packet, __u32 span_ms)
{
	return handed_over_at(packet, IN_XDP, span_ms);
}
