/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * A flood's SYNs differ only in their senders. So each CPU judges one in full for each tick of the kernel's clock, and
 * keeps the outcome for those that come the same way to the same place. short_path.h answers them.
 */
#pragma once

#include "routing/way.h"

/* With no VLAN tag, tunnel, IP option or extension header. */
static __always_inline bool is_bare(const struct packet *packet)
{
	return packet->ip_offset == ETH_HLEN &&
	       packet->tcp_offset + sizeof(struct tcp_header) == ETH_HLEN + fixed_header_bytes(packet);
}

/* Whether every source with this route and this previous hop is answered by swapping the MAC addresses. */
static __always_inline bool all_go_back(const struct packet *packet, const struct macs *macs)
{
	const struct hop *way = &packet->way;
	return way->exit == EXIT_BACK && !(way->flags & HOP_ON_LINK) &&
	       (packet->choice.count <= 1 || same_mac(way->gateway.mac, macs->source));
}

VERIFIED_ALONE int set_precedent(struct xdp_md *context, struct packet *packet, const struct terms *terms, __u32 generation)
{
	struct macs *macs = peek(FRAME_OF(context), 0, sizeof(*macs));
	if (!packet || !terms || !macs || !is_bare(packet) || !all_go_back(packet, macs))
		return 0;
	struct precedent *precedent = &packet->precedent;
	precedent->generation = generation;
	precedent->time = packet->now;
	precedent->interface = packet->interface;
	__builtin_memcpy(precedent->macs, macs, sizeof(precedent->macs));
	__builtin_memcpy(precedent->local_address, packet->flow.local_address, sizeof(precedent->local_address));
	precedent->local_port = packet->flow.local_port;
	precedent->slot = packet->verdict.listener;
	precedent->tree = packet->tree;
	precedent->route = packet->choice;
	precedent->route_mtu = packet->way.mtu;
	precedent->route_mss = packet->way.mss;
	precedent->terms = *terms;
	return 0;
}

static __always_inline void note_precedent(struct xdp_md *context, const struct visit *visit, const struct terms *terms,
					   enum stateless_reason reason)
{
	if (reason == STATELESS_REASON_SYN_RATE || reason == STATELESS_REASON_HALF_OPEN)
		set_precedent(context, visit->packet, terms, visit->settings->generation);
}

/* Sets the packet's time and its way, as far as it gets. */
static __always_inline bool matches_precedent(struct xdp_md *context, struct packet *packet)
{
	struct precedent *precedent = &packet->precedent;
	packet->now = coarse_ms();
	if (packet->now != precedent->time) {
		precedent->generation = 0;
		return false;
	}
	const __u32 *macs = peek(FRAME_OF(context), 0, sizeof(precedent->macs));
	struct routing *routing = find_routing();
	packet->interface = context->ingress_ifindex;
	if (!macs || !is_bare(packet) || packet->interface != precedent->interface ||
	    (macs[0] ^ precedent->macs[0]) | (macs[1] ^ precedent->macs[1]) | (macs[2] ^ precedent->macs[2]) ||
	    packet->flow.local_port != precedent->local_port ||
	    !same_address(packet->flow.local_address, precedent->local_address))
		return false;

	find_route(routing, packet, precedent->tree);
	packet->way.exit = EXIT_BACK;
	packet->way.mtu = precedent->route_mtu;
	packet->way.mss = precedent->route_mss;
	const struct choice *route = &packet->choice;
	return route->kind == precedent->route.kind && route->first == precedent->route.first &&
	       route->count == precedent->route.count;
}
