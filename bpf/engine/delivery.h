/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The engine answers to where a frame came from, so XDP gives it frames that seem to come from the route's next hop. */
#pragma once

#include "outcome.h"
#include "routing/tunnel.h"
#include "routing/way.h"

/* The way must have been found. */
VERIFIED_ALONE int deliver(struct xdp_md *context, struct packet *packet, enum verdict_kind kind)
{
	if (!packet)
		return XDP_ABORTED;
	if (is_wrapped(packet) && packet->tunnel.congested && !move_congestion_mark(context, packet))
		return drop(packet, DROP_TUNNEL_CONGESTION);
	if (!take_way(context, packet))
		return drop(packet, DROP_NO_ROOM);
	describe_way(packet);
	return hand_off(context, packet, kind);
}
