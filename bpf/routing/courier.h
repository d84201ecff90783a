/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The agent sends the replies whose route XDP cannot send by. That keeps no state either. */
#pragma once

#include "admission/listeners.h"
#include "outcome.h"
#include "routing/way.h"

/* Each costs the agent a system call, and a flood can choose sources that have such a route. */
#define PARCELS_PER_SECOND 30000
/* Of those for which it must first remove an entry of conntrack's, with about ten more. */
#define REOPENINGS_PER_SECOND 4000
#define STALL_MS 200

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, PARCEL_RING_BYTES);
} parcels SEC(".maps");

static struct rate parcel_rate, reopening_rate;
static __u64 last_position;
static __u32 last_progress;

VERIFIED_ALONE int courier_has_room(void)
{
	return bpf_ringbuf_query(&parcels, BPF_RB_AVAIL_DATA) < PARCEL_RING_BYTES / 2 &&
	       !exceeds_rate(&parcel_rate, coarse_ms(), PARCELS_PER_SECOND);
}

/* Without these replies an ordinary host needs no agent, so they must not wait for one that is stopped. */
static __always_inline bool courier_is_stalled(__u32 now)
{
	__u64 position = bpf_ringbuf_query(&parcels, BPF_RB_CONS_POS);
	if (position != last_position || !bpf_ringbuf_query(&parcels, BPF_RB_AVAIL_DATA)) {
		last_position = position;
		last_progress = now;
	}
	/* Another CPU's clock reading may be just ahead. */
	return now - last_progress + STALL_MS > 2 * STALL_MS;
}

VERIFIED_ALONE int courier_may_reopen(void)
{
	__u32 now = coarse_ms();
	return bpf_ringbuf_query(&parcels, BPF_RB_AVAIL_DATA) < PARCEL_RING_BYTES / 2 && !courier_is_stalled(now) &&
	       !exceeds_rate(&reopening_rate, now, REOPENINGS_PER_SECOND);
}

/* A firewall may rewrite the reply, or its mark may select another route. Only the kernel's output path can tell. */
static __always_inline bool must_pass_firewall(const struct visit *visit)
{
	const struct hop *way = &visit->packet->way;
	const struct choice *route = &visit->packet->choice;
	bool in_doubt = way->exit != EXIT_BACK && route->count > route->usual && !(way->flags & HOP_OF_SENDER);
	return listener_has(visit, LISTENER_KERNEL) && (in_doubt || visit->load->firewall_edits);
}

/* A stateless answer has no connection, and so not its mark. Only the gateway that the SYN came from can stand for that. */
static __always_inline bool lacks_connection_mark(struct xdp_md *context, const struct visit *visit)
{
	const struct hop *way = &visit->packet->way;
	if (!(way->flags & HOP_HAS_MARKED_RIVAL) || !visit->load->routed_by_connection)
		return false;
	const struct macs *macs = peek(FRAME_OF(context), 0, sizeof(*macs));
	return !macs || !same_mac(way->gateway.mac, macs->source);
}

/* Whether a kernel listener's answer would take a wrong route, even as a packet of the agent's. */
VERIFIED_ALONE int only_kernel_can_route(struct xdp_md *context)
{
	struct visit resumed, *visit = &resumed;
	if (!resume_visit(visit))
		return false;
	const struct hop *way = &visit->packet->way;
	return lacks_connection_mark(context, visit) ||
	       (way->flags & HOP_OF_SENDER && (way->exit == EXIT_HOST || visit->load->firewall_edits));
}

/* Makes sure that a reply can take its way. If it cannot, the way leads back instead, and this returns false. */
static __always_inline bool secure_way(const struct visit *visit)
{
	struct hop *way = &visit->packet->way;
	if (must_pass_firewall(visit)) {
		way->exit = EXIT_HOST;
		way->outlet = ROUTED_BY_HOST;
	}
	if (way->exit <= EXIT_REDIRECT || courier_has_room())
		return true;
	way->exit = EXIT_BACK;
	visit->counters->events[XDP_EVENT_ROUTE_NOT_TAKEN]++;
	return false;
}

/* Sends a finished reply whose way leaves by another device, or that must wait for the agent. */
VERIFIED_ALONE int send_elsewhere(struct xdp_md *context, struct packet *packet, __u64 frame_bytes)
{
	if (!packet)
		return XDP_ABORTED;
	if (packet->way.exit == EXIT_REDIRECT)
		return bpf_redirect(packet->way.outlet, 0);
	struct parcel *parcel = bpf_ringbuf_reserve(&parcels, sizeof(*parcel), 0);
	if (!parcel)
		return drop(packet, DROP_RX_RING_FULL);
	__u64 last = frame_bytes - 1;
	OPAQUE(last);
	if (last >= sizeof(parcel->frame) || bpf_xdp_load_bytes(context, 0, parcel->frame, last + 1)) {
		bpf_ringbuf_discard(parcel, 0);
		return drop(packet, DROP_NO_ROOM);
	}
	parcel->outlet = packet->way.exit <= EXIT_HERE ? packet->interface : packet->way.outlet;
	parcel->reopened_on = packet->reopens ? packet->interface : 0;
	parcel->flow = packet->flow;
	parcel->frame_bytes = frame_bytes;
	bpf_ringbuf_submit(parcel, 0);
	return POSTED_TO_INBOX;
}
