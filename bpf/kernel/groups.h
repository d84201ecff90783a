/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Where a program picks among the sockets of a SO_REUSEPORT group, XDP's look-up finds another than the kernel will.
 * That matters only if they answer differently. The look-up spreads flows evenly, so a few SYNs show whether they do.
 */
#pragma once

#include "kernel/server.h"

/* Whether this socket's SYN-ACK differs from that of the one before it on this CPU, in the same group. */
VERIFIED_ALONE int differs_from_last_member(struct packet *packet, const struct server *server)
{
	if (!packet || !server)
		return false;
	struct member now = {
		.group = server->group ^ packet->ipv6,
		.mark = server->sender.mark,
		.headers = server->user_mss << 16 | server->hop_limit << 8 | server->tos,
		.window = server->room.clamp ^ server->room.locked,
	};
	struct member last = packet->last_member;
	packet->last_member = now;
	return now.group == last.group && (now.mark ^ last.mark) | (now.headers ^ last.headers) | (now.window ^ last.window);
}
