/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Remembers the handshakes whose cookies were just verified. For a moment the engine or the kernel has yet to make
 * the connection, and the segments right behind the first must neither be dropped nor make it again.
 */
#pragma once

#include "maps.h"

#define HANDOVER_SLOTS 16384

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

/* The ACK number is the cookie, and so already a keyed hash of the flow. */
static __always_inline struct handover *handover_of(const struct packet *packet)
{
	return entry(&handovers, packet->tcp.acknowledgment % HANDOVER_SLOTS);
}

static __always_inline void remember_handover(const struct packet *packet)
{
	struct handover *handover = handover_of(packet);
	if (handover)
		*handover = (struct handover){ packet->tcp.acknowledgment, packet->now };
}

static __always_inline bool handed_over_within(const struct packet *packet, __u32 span_ms)
{
	struct handover *handover = handover_of(packet);
	return handover && handover->acknowledgment == packet->tcp.acknowledgment &&
	       packet->now - handover->time <= span_ms;
}
