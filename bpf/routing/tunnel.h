/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Looks inside IP in IP (RFC 2003, RFC 2473, RFC 4213), where a tunnel device of the host's would take the packet. */
#pragma once

#include "packet/checksum.h"
#include "routing/tree.h"

#define ECN_MASK 3
#define ECN_CONGESTED 3
#define PORT_BYTES 4

/* `packet->flow` holds the outer addresses. */
VERIFIED_ALONE int host_accepts_tunnel(struct packet *packet, bool ipv6_inside)
{
	struct routing *routing = find_routing();
	if (!packet || !routing)
		return false;
	__u64 root = 2 * packet->ipv6 + ipv6_inside;
	OPAQUE(root);
	descend(routing, packet, &routing->tunnels[root % ARRAY_SIZE(routing->tunnels)]);
	packet->tunnel.only_back_by = packet->choice.kind == CHOICE_KIND_STRICT_TUNNEL ? packet->choice.first : 0;
	return packet->choice.kind != CHOICE_KIND_NOTHING;
}

/* The offset at which the outer packet ends, or 0 if the kernel would discard it. */
static __always_inline __u32 read_outer_header(struct packet *packet, struct frame frame)
{
	struct iphdr *ip = peek(frame, packet->ip_offset, sizeof(*ip));
	if (!ip)
		return 0;
	__u32 header_bytes = packet->tcp_offset - packet->ip_offset;
	if (!packet->ipv6) {
		packet->tunnel.congested = (ip->tos & ECN_MASK) == ECN_CONGESTED;
		/* No balancer sets options, and we do not act on them. */
		if (header_bytes > sizeof(*ip))
			packet->obstacle = DROP_EXTENSION_HEADER;
		else if (fold(sum_20_bytes(ip)) != CHECKSUM_GOOD)
			return 0;
		return packet->tcp_offset + packet->segment_bytes;
	}

	struct ipv6hdr *ip6 = (void *)ip;
	packet->tunnel.congested = (ip6->flow_lbl[0] >> 4 & ECN_MASK) == ECN_CONGESTED;
	/* The Tunnel Encapsulation Limit, which Linux sends unless told not to (RFC 2473 section 5.1). */
	if (ip6->nexthdr == IPPROTO_DSTOPTS && header_bytes == sizeof(*ip6) + 8)
		packet->obstacle = NO_DROP;
	return packet->tcp_offset + packet->segment_bytes;
}

/* Follows `locate_transport`, and does its work again for the inner packet. The frame stays as it is. */
static __always_inline enum contents locate_in_tunnel(struct packet *packet, struct frame frame, enum contents outer)
{
	if (!host_accepts_tunnel(packet, outer == CONTENTS_IPV6))
		return CONTENTS_OTHER;
	__u32 end = read_outer_header(packet, frame);
	if (end < packet->tcp_offset || end > packet->frame_bytes)
		return CONTENTS_OTHER;
	bool partial = is_partial(packet);
	if (partial && end - packet->tcp_offset < (outer == CONTENTS_IPV6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr)))
		return CONTENTS_HIDDEN;

	packet->tunnel.changes_family = packet->ipv6 != (outer == CONTENTS_IPV6);
	packet->tunnel.fragment_at = packet->fragment_at;
	packet->ip_offset = packet->tcp_offset;
	__u32 offset = *(volatile __u16 *)&packet->ip_offset;
	enum contents inner = outer == CONTENTS_IPV6 ? locate_in_ipv6(packet, frame, offset) :
						       locate_in_ipv4(packet, frame, offset);
	if (partial && packet->tcp_offset + PORT_BYTES > end)
		return CONTENTS_HIDDEN;
	if ((__u64)packet->tcp_offset + packet->segment_bytes > end) {
		if (partial)
			packet->segment_bytes = end - MIN(packet->tcp_offset, end);
		else if (packet->obstacle == NO_DROP)
			packet->obstacle = DROP_MALFORMED;
	}
	return is_tunnel(inner) ? CONTENTS_OTHER : inner;
}

/* As `locate_transport`, but it looks into one tunnel. */
static __always_inline enum contents locate_innermost(struct packet *packet, struct frame frame)
{
	enum contents contents = locate_transport(packet, frame);
	return is_tunnel(contents) ? locate_in_tunnel(packet, frame, contents) : contents;
}

/* RFC 6040 section 4.2: a congestion mark moves to the inner header. False if that cannot carry one. */
VERIFIED_ALONE int move_congestion_mark(struct xdp_md *context, const struct packet *packet)
{
	struct iphdr *ip = packet ? peek(FRAME_OF(context), packet->ip_offset, sizeof(*ip)) : NULL;
	if (!ip)
		return false;
	__u16 *first = (void *)ip;
	__u16 before = *first, mask = packet->ipv6 ? bpf_htons(ECN_MASK << 4) : bpf_htons(ECN_MASK);
	if (!(before & mask))
		return false;
	*first = before | mask;
	/* RFC 1624. */
	if (!packet->ipv6)
		ip->check = ~fold((__u64)(__u16)~ip->check + (__u16)~before + *first);
	return true;
}
