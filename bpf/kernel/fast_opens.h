/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Bounds one source's share of a kernel listener's Fast Open queue, with no work on data segments. Each source has a
 * run of seats in one table. A SYN that is let through takes a seat, and a seat is free again once the kernel says
 * that its handshake has ended.
 */
#pragma once

#include "kernel/sockets.h"
#include "maps.h"

#define SEATS 65536
#define MAX_SEATS_PER_SOURCE 256
/* The kernel may not have seen the SYN yet; and under a flood it is asked about a seat no more often than this. */
#define SEAT_RECHECK_MS 2
/* Linux keeps the place of a pending request that was reset for a minute. */
#define KERNEL_RESET_HOLD_MS 60000

struct seat {
	struct flow_key flow;
	__u32 since;
	__u16 hold_ms; /* 0 for a seat that was never taken */
	bool ipv6;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, SEATS);
	__type(key, __u32);
	__type(value, struct seat);
} seats SEC(".maps");

static __always_inline bool seat_is_held(const struct seat *seat, __u32 now)
{
	return seat->hold_ms && now + 1 - seat->since <= seat->hold_ms;
}

/* CPUs that race for a seat both get it, which lets a source exceed its share by that one SYN. */
VERIFIED_ALONE int try_seat(struct xdp_md *context, const struct packet *packet, __u32 index)
{
	struct seat *seat = entry(&seats, index % SEATS);
	if (!seat || !packet || seat_is_held(seat, packet->now))
		return false;
	bool in_use = seat->hold_ms && kernel_holding(context, &seat->flow, seat->ipv6) == HOLDS_HANDSHAKE;
	seat->since = packet->now;
	seat->hold_ms = SEAT_RECHECK_MS;
	if (in_use)
		return false;
	seat->flow = packet->flow;
	seat->ipv6 = packet->ipv6;
	return true;
}

VERIFIED_ALONE int take_seat(struct xdp_md *context, const struct packet *packet, __u32 first, __u32 share)
{
	for (__u32 offset = 0; offset < MAX_SEATS_PER_SOURCE && offset < share; offset++)
		if (try_seat(context, packet, first + offset))
			return true;
	return false;
}

/* False at the first seat that was never taken: a source fills its run from the start. */
VERIFIED_ALONE int hold_seat(const struct packet *packet, __u32 index, enum holds holding)
{
	struct seat *seat = entry(&seats, index % SEATS);
	if (!seat || !packet || !seat->hold_ms)
		return false;
	if (!same_flow(&seat->flow, &packet->flow))
		return true;
	/* With no socket yet, the reset is right behind its SYN in the same batch. */
	if (holding == HOLDS_HANDSHAKE || (seat->hold_ms == SEAT_RECHECK_MS && seat_is_held(seat, packet->now))) {
		seat->since = packet->now;
		seat->hold_ms = KERNEL_RESET_HOLD_MS;
	}
	return true;
}

/* A reset removes a pending request's socket but not its place in the queue, so its seat must stay taken too. */
VERIFIED_ALONE int hold_seats_after_reset(const struct packet *packet, __u32 first, enum holds holding)
{
	for (__u32 offset = 0; offset < MAX_SEATS_PER_SOURCE; offset++)
		if (!hold_seat(packet, first + offset, holding))
			break;
	return 0;
}
