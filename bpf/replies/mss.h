/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The MSS of a stateless SYN-ACK. */
#pragma once

#include "packet/packet.h"

/* 0 stands for no limit. */
static __always_inline __u32 at_most(__u32 value, __u32 limit)
{
	return limit && limit < value ? limit : value;
}

/* Holds both directions to `limit`, as TCP_MAXSEG does. It must come before the client's MSS goes into a cookie. */
static __always_inline void limit_mss(struct packet *packet, __u32 limit)
{
	packet->way.mss = at_most(packet->way.mss ?: 0xffff, limit);
	packet->options.mss = at_most(packet->options.mss, limit);
}

static __always_inline __u32 own_mss(const struct visit *visit)
{
	const struct packet *packet = visit->packet;
	__u32 fitting = at_most(visit->listener->mtu, packet->way.mtu) - fixed_header_bytes(packet);
	return at_most(at_most(MIN(fitting, 0xffff), packet->way.mss), visit->listener->mss);
}
