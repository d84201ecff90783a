/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Walks from the Ethernet header to the TCP header. XDP and TC share it, so it takes the frame's bounds. */
#pragma once

#include "packet/packet.h"

#define VLAN_TAG_BYTES 4
#define MAX_VLAN_TAGS 2
/* No frame's first buffer is longer; the verifier needs the bound. */
#define MAX_HEADER_OFFSET 0x7fff
/* Linux follows any number of tags and extension headers, so we do too: else they could hide a listener's port. */
#define MAX_CHAIN (MAX_HEADER_OFFSET / VLAN_TAG_BYTES)

#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV6_FRAGMENT_OFFSET 0xfff8
#define IPV6_MORE_FRAGMENTS 1
/* A security label, which the answer must carry too (RFC 5570). */
#define IPV6_OPTION_CALIPSO 7

enum contents {
	CONTENTS_OTHER,
	CONTENTS_TCP,
	CONTENTS_ICMP,
	CONTENTS_HIDDEN, /* by a cut in front of its ports */
	/* Another IP packet, at `tcp_offset`. */
	CONTENTS_IPV4,
	CONTENTS_IPV6,
};

static __always_inline bool is_tunnel(enum contents contents)
{
	return contents >= CONTENTS_IPV4;
}

/* Leaves out ICMP, which each version numbers in its own way. */
static __always_inline enum contents contents_of(__u8 protocol)
{
	if (protocol == IPPROTO_TCP)
		return CONTENTS_TCP;
	return protocol == IPPROTO_IPIP ? CONTENTS_IPV4 : protocol == IPPROTO_IPV6 ? CONTENTS_IPV6 : CONTENTS_OTHER;
}

struct frame {
	void *start;
	void *end;
};

#define FRAME_OF(context) ((struct frame){ (void *)(long)(context)->data, (void *)(long)(context)->data_end })

/* The `size` bytes at `offset`, or NULL if the frame ends before them. */
static __always_inline void *peek(struct frame frame, __u64 offset, __u32 size)
{
	OPAQUE(offset);
	if (offset > MAX_HEADER_OFFSET)
		return NULL;
	void *bytes = frame.start + offset;
	OPAQUE(bytes);
	return bytes + size <= frame.end ? bytes : NULL;
}

static __always_inline void map_ipv4(__be32 *address, __be32 ipv4)
{
	address[0] = 0;
	address[1] = 0;
	address[2] = bpf_htonl(0xffff);
	address[3] = ipv4;
}

static __always_inline bool is_mapped(const __be32 *address)
{
	return !address[0] && !address[1] && address[2] == bpf_htonl(0xffff);
}

/* Senders put these first. Linux discards the packet unless it is set up for them, so they give a forger nothing. */
static __always_inline void read_ipv4_options(struct packet *packet, struct frame frame, __u32 offset)
{
	__u8 *options = peek(frame, offset, 2);
	__u8 kind = options ? options[0] == IPOPT_NOOP ? options[1] : options[0] : IPOPT_END;
	if (kind == IPOPT_CIPSO || kind == IPOPT_LSRR || kind == IPOPT_SSRR)
		packet->quirks |= QUIRK_FOR_KERNEL;
}

static __always_inline enum contents locate_in_ipv4(struct packet *packet, struct frame frame, __u32 offset)
{
	struct iphdr *ip = peek(frame, offset, sizeof(*ip));
	if (!ip)
		return CONTENTS_OTHER;
	/* A later fragment has no ports, and is harmless without the first. */
	if (ip->version != 4 || ip->ihl < 5 || ip->frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET))
		return CONTENTS_OTHER;
	enum contents contents = ip->protocol == IPPROTO_ICMP ? CONTENTS_ICMP : contents_of(ip->protocol);
	if (contents == CONTENTS_OTHER)
		return CONTENTS_OTHER;
	if (ip->frag_off & bpf_htons(IPV4_MORE_FRAGMENTS)) {
		packet->obstacle = DROP_FRAGMENT;
		packet->quirks |= QUIRK_PARTIAL;
	}
	if (ip->ihl > 5)
		read_ipv4_options(packet, frame, offset + sizeof(*ip));

	packet->ipv6 = false;
	packet->tos = ip->tos;
	map_ipv4(packet->flow.remote_address, ip->saddr);
	map_ipv4(packet->flow.local_address, ip->daddr);
	packet->tcp_offset = offset + ip->ihl * 4;
	packet->segment_bytes = bpf_ntohs(ip->tot_len) - ip->ihl * 4;
	/* Linux discards the odd bytes, and takes the next fragment's in their place. */
	if (ip->frag_off & bpf_htons(IPV4_MORE_FRAGMENTS))
		packet->segment_bytes &= ~7;
	return contents;
}

static __always_inline bool is_extension_header(__u8 type)
{
	return type == IPPROTO_HOPOPTS || type == IPPROTO_ROUTING || type == IPPROTO_FRAGMENT ||
	       type == IPPROTO_DSTOPTS || type == IPPROTO_AH;
}

/* For bpf_loop. What a step changes is in the packet, since older verifiers take a loop to run once. */
struct walk {
	struct packet *packet;
	struct frame frame;
};

enum step { STEP_ON, STEP_END };

/* clang would copy the whole struct byte by byte, and the verifier would lose its pointers. */
#define FRAME_IN(walk) ((struct frame){ (walk)->frame.start, (walk)->frame.end })

static long step_over_extension(__u64 depth, const struct walk *walk)
{
	struct packet *packet = walk->packet;
	__u8 type = packet->next_header;
	struct {
		__u8 next;
		__u8 length;
		union {
			__be16 fragment;
			__u8 first_option;
			struct {
				__u8 type;
				__u8 segments_left;
			} route;
		};
	} *header = peek(FRAME_IN(walk), packet->tcp_offset, sizeof(*header));
	if (!header || !is_extension_header(type))
		return STEP_END;

	if (type == IPPROTO_FRAGMENT) {
		if (header->fragment & bpf_htons(IPV6_FRAGMENT_OFFSET))
			return STEP_END;
		packet->obstacle = DROP_FRAGMENT;
		packet->quirks |= (bpf_ntohs(header->fragment) & IPV6_MORE_FRAGMENTS) * QUIRK_PARTIAL;
		packet->fragment_at = packet->tcp_offset + 2;
		packet->tcp_offset += 8;
	} else {
		if (packet->obstacle == NO_DROP)
			packet->obstacle = DROP_EXTENSION_HEADER;
		if (type == IPPROTO_AH || (type == IPPROTO_ROUTING && header->route.segments_left) ||
		    (type == IPPROTO_HOPOPTS && header->first_option == IPV6_OPTION_CALIPSO))
			packet->quirks |= QUIRK_FOR_KERNEL;
		packet->tcp_offset += 8 + header->length * (type == IPPROTO_AH ? 4 : 8);
	}
	packet->next_header = header->next;
	return STEP_ON;
}

static __always_inline enum contents skip_extension_headers(struct packet *packet, struct frame frame, __u8 type)
{
	__u32 start = packet->tcp_offset;
	struct walk walk = { packet, frame };
	packet->next_header = type;
	bpf_loop(MAX_CHAIN, step_over_extension, &walk, 0);
	packet->segment_bytes -= packet->tcp_offset - start;
	/* No sender may cut a packet inside the chain (RFC 8200 section 4.5). */
	return is_partial(packet) && (int)packet->segment_bytes <= 0 ? CONTENTS_HIDDEN : contents_of(packet->next_header);
}

static __always_inline enum contents locate_in_ipv6(struct packet *packet, struct frame frame, __u32 offset)
{
	struct ipv6hdr *ip = peek(frame, offset, sizeof(*ip));
	if (!ip)
		return CONTENTS_OTHER;
	/* A mapped destination would pass for an IPv4 listener's. */
	if (ip->version != 6 || is_mapped(ip->daddr.in6_u.u6_addr32))
		return CONTENTS_OTHER;

	packet->ipv6 = true;
	packet->fragment_at = 0;
	packet->tos = bpf_ntohs(*(__be16 *)ip) >> 4;
	__builtin_memcpy(packet->flow.remote_address, &ip->saddr, sizeof(ip->saddr));
	__builtin_memcpy(packet->flow.local_address, &ip->daddr, sizeof(ip->daddr));
	packet->tcp_offset = offset + sizeof(*ip);
	packet->segment_bytes = bpf_ntohs(ip->payload_len);
	if (ip->nexthdr == IPPROTO_TCP)
		return CONTENTS_TCP;
	if (is_extension_header(ip->nexthdr))
		return skip_extension_headers(packet, frame, ip->nexthdr);
	return ip->nexthdr == IPPROTO_ICMPV6 ? CONTENTS_ICMP : contents_of(ip->nexthdr);
}

static __always_inline bool is_vlan_tag(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

static long step_over_tag(__u64 depth, const struct walk *walk)
{
	struct packet *packet = walk->packet;
	__be16 *type = peek(FRAME_IN(walk), packet->ip_offset - sizeof(*type), sizeof(*type));
	if (!type || !is_vlan_tag(*type))
		return STEP_END;
	packet->ip_offset += VLAN_TAG_BYTES;
	return STEP_ON;
}

/* Returns the type of what follows them, or 0 if the frame ends first. */
static __always_inline __be16 skip_tags(struct packet *packet, struct frame frame)
{
	struct walk walk = { packet, frame };
	bpf_loop(MAX_CHAIN, step_over_tag, &walk, 0);
	if (packet->ip_offset > ETH_HLEN + MAX_VLAN_TAGS * VLAN_TAG_BYTES) {
		packet->obstacle = DROP_HEADER_CHAIN;
		packet->quirks = QUIRK_FOR_KERNEL;
	}
	__be16 *type = peek(frame, packet->ip_offset - sizeof(*type), sizeof(*type));
	return type ? *type : 0;
}

/* Fills in the addresses and offsets. Lengths are judged later, and only in what is for a listener. */
static __always_inline enum contents locate_transport(struct packet *packet, struct frame frame)
{
	__be16 *type = frame.start + ETH_HLEN - sizeof(*type);
	if ((void *)(type + 1) > frame.end)
		return CONTENTS_OTHER;

	__be16 protocol = *type;
	packet->obstacle = NO_DROP;
	packet->quirks = 0;
	packet->ip_offset = ETH_HLEN;
	if (is_vlan_tag(protocol))
		protocol = skip_tags(packet, frame);

	__u32 offset = packet->link_bytes = packet->ip_offset;
	if (protocol == bpf_htons(ETH_P_IP))
		return locate_in_ipv4(packet, frame, offset);
	return protocol == bpf_htons(ETH_P_IPV6) ? locate_in_ipv6(packet, frame, offset) : CONTENTS_OTHER;
}

/* False if even the ports are missing. A header that ends after them is taken for a SYN's, the strictest case. */
static __always_inline bool read_tcp_header(struct packet *packet, struct frame frame)
{
	struct tcp_header *tcp = peek(frame, packet->tcp_offset, 2 * sizeof(__be16));
	if (!tcp)
		return false;
	packet->flow.remote_port = tcp->source_port;
	packet->flow.local_port = tcp->destination_port;
	/* Padding after a tiny fragment must not pass for its flags. */
	bool cut_short = is_partial(packet) && packet->segment_bytes < sizeof(*tcp);
	if ((void *)(tcp + 1) <= frame.end && !cut_short)
		packet->tcp = *tcp;
	else
		packet->tcp = (struct tcp_header){ .flags = TCP_SYN };
	return true;
}

/* Linux takes headers and fragments that the engine does not. Returns what the obstacle was. */
static __always_inline enum drop waive_obstacle(struct packet *packet)
{
	enum drop obstacle = packet->obstacle;
	if (obstacle != DROP_MALFORMED)
		packet->obstacle = NO_DROP;
	return obstacle;
}

/* Why this segment cannot be served, or NO_DROP. `packet->frame_bytes` must be set. */
static __always_inline enum drop check_lengths(struct packet *packet)
{
	if (packet->obstacle != NO_DROP)
		return packet->obstacle;
	__u32 header_bytes = tcp_header_bytes(packet);
	if (header_bytes < sizeof(struct tcp_header) || header_bytes > packet->segment_bytes ||
	    (__u64)packet->tcp_offset + packet->segment_bytes > packet->frame_bytes)
		return DROP_MALFORMED;
	/* A first fragment stands for at least one byte more. */
	packet->data_bytes = packet->segment_bytes - header_bytes + is_partial(packet);
	return NO_DROP;
}

static __always_inline bool is_for_group(struct frame frame)
{
	struct ethhdr *ethernet = frame.start;
	return (void *)(ethernet + 1) <= frame.end && ethernet->h_dest[0] & 1;
}

/* No reply can go back to such an address. Linux does not mind, since it answers by its routes. */
static __always_inline bool is_from_group(struct frame frame)
{
	struct ethhdr *ethernet = frame.start;
	return (void *)(ethernet + 1) <= frame.end && ethernet->h_source[0] & 1;
}

/* RFC 9293 section 3.9.2.3: a reply to such a source would go to many hosts, or come back to us. */
static __always_inline bool has_bad_source(const struct packet *packet)
{
	const struct flow_key *flow = &packet->flow;
	const __be32 *source = flow->remote_address;
	__u32 last = bpf_ntohl(source[3]);
	if (!packet->ipv6)
		return last == 0 || last == ~0U || last >> 24 == 127 || last >> 28 == 0xe ||
		       source[3] == flow->local_address[3];
	if (!(source[0] | source[1]))
		return source[2] ? is_mapped(source) : last <= 1;
	return bpf_ntohl(source[0]) >> 24 == 0xff || same_address(source, flow->local_address);
}
