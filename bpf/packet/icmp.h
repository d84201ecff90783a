/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* ICMP errors that quote a segment of the engine's, which needs them to find the path's MTU. */
#pragma once

#include "packet/parse.h"

#define ICMP_HEADER_BYTES 8
#define ICMP_UNREACHABLE 3
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12
/* RFC 4443: types 1 to 4. Neighbor Discovery lies above them. */
#define ICMPV6_LAST_ERROR 4

static __always_inline bool read_quoted_ports(struct flow_key *flow, struct frame frame, __u32 offset)
{
	__be16 *ports = peek(frame, offset, 2 * sizeof(*ports));
	if (!ports)
		return false;
	flow->local_port = ports[0];
	flow->remote_port = ports[1];
	return true;
}

/* Replaces `packet->flow` with the flow that the error quotes. We sent that segment, so its source is local. */
static __always_inline bool read_quoted_flow(struct packet *packet, struct frame frame)
{
	struct flow_key *flow = &packet->flow;
	__u8 *icmp = peek(frame, packet->tcp_offset, ICMP_HEADER_BYTES);
	if (!icmp || packet->obstacle != NO_DROP)
		return false;
	__u8 type = *icmp;
	__u32 quote = packet->tcp_offset + ICMP_HEADER_BYTES;

	if (packet->ipv6) {
		struct ipv6hdr *ip = peek(frame, quote, sizeof(*ip));
		if (type < 1 || type > ICMPV6_LAST_ERROR || !ip || ip->nexthdr != IPPROTO_TCP)
			return false;
		__builtin_memcpy(flow->local_address, &ip->saddr, sizeof(ip->saddr));
		__builtin_memcpy(flow->remote_address, &ip->daddr, sizeof(ip->daddr));
		return !is_mapped(flow->local_address) && read_quoted_ports(flow, frame, quote + sizeof(*ip));
	}

	if (type != ICMP_UNREACHABLE && type != ICMP_TIME_EXCEEDED && type != ICMP_PARAMETER_PROBLEM)
		return false;
	struct iphdr *ip = peek(frame, quote, sizeof(*ip));
	if (!ip || ip->ihl < 5 || ip->protocol != IPPROTO_TCP || ip->frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET))
		return false;
	map_ipv4(flow->local_address, ip->saddr);
	map_ipv4(flow->remote_address, ip->daddr);
	return read_quoted_ports(flow, frame, quote + ip->ihl * 4);
}
