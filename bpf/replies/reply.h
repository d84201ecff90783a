/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Turns the frame in hand into a TCP segment for its sender. */
#pragma once

#include "outcome.h"
#include "packet/checksum.h"
#include "packet/options.h"
#include "routing/courier.h"

#define IPV4_DONT_FRAGMENT 0x4000

static __always_inline void begin_reply(struct packet *packet, __u8 flags, __u32 sequence, __u32 acknowledgment)
{
	packet->reply.sequence = sequence;
	packet->reply.acknowledgment = acknowledgment;
	packet->reply.flags = flags;
	packet->reply.window = 0;
	packet->reply.option_words = 0;
}

/* Appends four bytes that are already in network order. */
static __always_inline void put_bytes(struct reply *reply, __be32 word)
{
	__u64 index = reply->option_words;
	OPAQUE(index);
	if (index < ARRAY_SIZE(reply->options))
		reply->options[index] = word;
	reply->option_words = index + 1;
}

static __always_inline void put_word(struct reply *reply, __u32 word)
{
	put_bytes(reply, bpf_htonl(word));
}

/* Appends an option's kind and length, after the NOPs that align its value. */
static __always_inline void put_padded_option(struct reply *reply, __u8 kind, __u8 length)
{
	put_word(reply, OPTION_NOP << 24 | OPTION_NOP << 16 | kind << 8 | length);
}

static __always_inline __u32 reply_hop_limit(const struct packet *packet)
{
	return packet->way.hop_limit ?: DEFAULT_HOP_LIMIT;
}

/* Headers are written in whole words, each summed while it is still in a register. */
static __always_inline void write_ipv4(const struct packet *packet, __be32 *ip, __u32 segment_bytes)
{
	__u64 sum = ip[0] = bpf_htonl(4 << 28 | 5 << 24 | packet->way.tos << 16 | (sizeof(struct iphdr) + segment_bytes));
	sum += ip[1] = bpf_htonl(IPV4_DONT_FRAGMENT);
	sum += ip[2] = bpf_htonl(reply_hop_limit(packet) << 24 | IPPROTO_TCP << 16);
	sum += ip[3] = packet->flow.local_address[3];
	sum += ip[4] = packet->flow.remote_address[3];
	((struct iphdr *)ip)->check = ~fold(sum);
}

static __always_inline void write_ipv6(const struct packet *packet, __be32 *ip, __u32 segment_bytes)
{
	ip[0] = bpf_htonl(6 << 28 | packet->way.tos << 20);
	ip[1] = bpf_htonl(segment_bytes << 16 | IPPROTO_TCP << 8 | reply_hop_limit(packet));
	__builtin_memcpy(ip + 2, packet->flow.local_address, sizeof(packet->flow.local_address));
	__builtin_memcpy(ip + 6, packet->flow.remote_address, sizeof(packet->flow.remote_address));
}

static __always_inline void write_tcp(const struct packet *packet, __be32 *tcp, void *end, __u32 header_words, __u64 sum)
{
	const struct reply *reply = &packet->reply;
	sum += tcp[0] = packet->flow.local_port | (__u32)packet->flow.remote_port << 16;
	sum += tcp[1] = bpf_htonl(reply->sequence);
	sum += tcp[2] = bpf_htonl(reply->acknowledgment);
	sum += tcp[3] = bpf_htonl((5 + header_words) << 28 | reply->flags << 16 | reply->window);
#pragma unroll 20
	for (int word = 0; word < ARRAY_SIZE(reply->options); word++) {
		if (word >= reply->option_words || (void *)(tcp + 5 + word + 1) > end)
			break;
		sum += tcp[5 + word] = reply->options[word];
	}
	tcp[4] = (__u16)~fold(sum);
}

static __always_inline bool write_packet(const struct packet *packet, struct frame frame, __u32 header_words)
{
	__u32 segment_bytes = sizeof(struct tcp_header) + packet->reply.option_words * 4;
	void *ip = peek(frame, packet->ip_offset, sizeof(struct iphdr) + sizeof(struct tcp_header));
	if (!ip)
		return false;
	void *tcp = ip + sizeof(struct iphdr);
	if (packet->ipv6) {
		tcp = ip + sizeof(struct ipv6hdr);
		if (tcp + sizeof(struct tcp_header) > frame.end)
			return false;
		write_ipv6(packet, ip, segment_bytes);
	} else {
		write_ipv4(packet, ip, segment_bytes);
	}
	write_tcp(packet, tcp, frame.end, header_words, sum_pseudo_header(packet, segment_bytes));
	return true;
}

static __always_inline bool swap_macs(struct frame frame)
{
	__u16 *macs = frame.start;
	if ((void *)macs + 2 * ETH_ALEN > frame.end)
		return false;
#pragma unroll
	for (int index = 0; index < ETH_ALEN / 2; index++) {
		__u16 destination = macs[index];
		macs[index] = macs[index + ETH_ALEN / 2];
		macs[index + ETH_ALEN / 2] = destination;
	}
	return true;
}

/* Some buffers end right after the frame, but each has headroom. Of the request, only the link header is kept. */
VERIFIED_ALONE int grow_at_head(struct xdp_md *context, int growth)
{
	__u8 link_header[ETH_HLEN + MAX_VLAN_TAGS * VLAN_TAG_BYTES];
	return bpf_xdp_load_bytes(context, 0, link_header, sizeof(link_header)) ||
	       bpf_xdp_adjust_head(context, -growth) || bpf_xdp_store_bytes(context, 0, link_header, sizeof(link_header));
}

/*
 * Sends `packet->reply` by its secured way, or returns XDP_DROP. Its first `header_words` of options go in the
 * standard header, and the rest are a TCPCT header extension.
 */
VERIFIED_ALONE int send_reply(struct xdp_md *context, struct packet *packet, __u32 header_words)
{
	if (!packet)
		return XDP_ABORTED;
	if (!take_way(context, packet))
		return drop(packet, DROP_NO_ROOM);
	__u64 frame_bytes = packet->ip_offset + fixed_header_bytes(packet) + packet->reply.option_words * 4;
	int growth = frame_bytes - packet->frame_bytes;
	/*
	 * A frame in several buffers keeps its length, and the rest becomes padding. Cutting it would hand a veth's pages
	 * back to the wrong allocator (bpf_xdp_shrink_data in Linux 6.12).
	 */
	struct frame first_buffer = FRAME_OF(context);
	if (first_buffer.end - first_buffer.start < packet->frame_bytes)
		growth = 0;
	if (growth && bpf_xdp_adjust_tail(context, growth) && grow_at_head(context, growth))
		return drop(packet, DROP_NO_ROOM);

	struct frame frame = FRAME_OF(context);
	if (!swap_macs(frame) || !write_packet(packet, frame, header_words))
		return drop(packet, DROP_NO_ROOM);

	OPAQUE(frame_bytes);
	if (packet->traced && frame_bytes >= ETH_HLEN && frame_bytes <= TRACE_SNAP_BYTES &&
	    !bpf_xdp_load_bytes(context, 0, packet->trace.reply, frame_bytes))
		packet->trace.reply_length = frame_bytes;
	return packet->way.exit <= EXIT_HERE && !packet->reopens ? XDP_TX : send_elsewhere(context, packet, frame_bytes);
}
