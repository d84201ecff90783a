/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Reports each stateless handshake, which connection tracking has not seen begin: agent/control/protection/pickups.ts. */
#pragma once

#include "maps.h"

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, PICKUP_RING_BYTES);
} pickups SEC(".maps");

/* False if the ring is full. The agent reads it in its rounds, and is not woken. */
VERIFIED_ALONE int report_pickup(struct xdp_md *context, const struct packet *packet, __u32 slot, __u32 was_used)
{
	struct pickup *pickup = packet ? bpf_ringbuf_reserve(&pickups, sizeof(*pickup), 0) : NULL;
	if (!pickup)
		return false;
	*pickup = (struct pickup){ packet->flow, context->ingress_ifindex, packet->now, slot, was_used };
	bpf_ringbuf_submit(pickup, BPF_RB_NO_WAKEUP);
	return true;
}
