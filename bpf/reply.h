/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Turns the frame in hand into a TCP segment for its sender. */
#pragma once

#include "checksum.h"
#include "options.h"
#include "outcome.h"

#define REPLY_HOP_LIMIT 64
#define IPV4_DONT_FRAGMENT 0x4000

static __always_inline void begin_reply(struct packet *packet, __u8 flags, __u32 sequence, __u32 acknowledgment)
{
	packet->reply.option_words = 0;
	packet->reply.tcp = (struct tcp_header){
		.source_port = packet->flow.local_port,
		.destination_port = packet->flow.remote_port,
		.sequence = bpf_htonl(sequence),
		.acknowledgment = bpf_htonl(acknowledgment),
		.flags = flags,
		.window = flags & TCP_SYN ? bpf_htons(STATELESS_WINDOW) : 0,
	};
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

static __always_inline bool write_ipv4(const struct packet *packet, struct frame frame, __u32 segment_bytes)
{
	struct iphdr *ip = peek(frame, packet->ip_offset, sizeof(*ip));
	if (!ip)
		return false;
	struct iphdr header = {
		.version = 4,
		.ihl = 5,
		.tot_len = bpf_htons(sizeof(header) + segment_bytes),
		.frag_off = bpf_htons(IPV4_DONT_FRAGMENT),
		.ttl = REPLY_HOP_LIMIT,
		.protocol = IPPROTO_TCP,
		.saddr = packet->flow.local_address[3],
		.daddr = packet->flow.remote_address[3],
	};
	header.check = ~fold(sum_words(&header, 5));
	*ip = header;
	return true;
}

static __always_inline bool write_ipv6(const struct packet *packet, struct frame frame, __u32 segment_bytes)
{
	struct ipv6hdr *ip = peek(frame, packet->ip_offset, sizeof(*ip));
	if (!ip)
		return false;
	*(__be32 *)ip = bpf_htonl(6 << 28);
	ip->payload_len = bpf_htons(segment_bytes);
	ip->nexthdr = IPPROTO_TCP;
	ip->hop_limit = REPLY_HOP_LIMIT;
	__builtin_memcpy(&ip->saddr, packet->flow.local_address, sizeof(ip->saddr));
	__builtin_memcpy(&ip->daddr, packet->flow.remote_address, sizeof(ip->daddr));
	return true;
}

static __always_inline bool write_tcp(struct packet *packet, struct frame frame, __u32 offset, __u32 segment_bytes)
{
	struct reply *reply = &packet->reply;
	struct tcp_header *tcp = peek(frame, offset, sizeof(*tcp));
	if (!tcp)
		return false;
	*tcp = reply->tcp;
	__u64 sum = sum_pseudo_header(packet, segment_bytes) + sum_words(&reply->tcp, 5);
	__be32 *options = (__be32 *)(tcp + 1);
	/* The frame has just been cut to end with the last option. */
#pragma unroll
	for (int index = 0; index < ARRAY_SIZE(reply->options); index++) {
		if ((void *)(options + index + 1) > frame.end)
			break;
		options[index] = reply->options[index];
		sum += reply->options[index];
	}
	tcp->checksum = ~fold(sum);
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

/*
 * Sends `packet->reply` back with the request's VLAN tags. Its first `header_words` of options go in the standard
 * header, and the rest are a TCPCT header extension.
 */
VERIFIED_ALONE int send_reply(struct xdp_md *context, struct packet *packet, __u32 header_words)
{
	if (!packet)
		return XDP_ABORTED;
	__u32 segment_bytes = sizeof(struct tcp_header) + packet->reply.option_words * 4;
	__u32 tcp_offset = packet->ip_offset + (packet->ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr));
	__u64 frame_bytes = tcp_offset + segment_bytes;
	int growth = frame_bytes - packet->frame_bytes;
	if (growth && bpf_xdp_adjust_tail(context, growth))
		return drop(packet, DROP_NO_ROOM);

	struct frame frame = FRAME_OF(context);
	packet->reply.tcp.data_offset = (5 + header_words) << 4;
	if (!swap_macs(frame) ||
	    !(packet->ipv6 ? write_ipv6(packet, frame, segment_bytes) : write_ipv4(packet, frame, segment_bytes)) ||
	    !write_tcp(packet, frame, tcp_offset, segment_bytes))
		return drop(packet, DROP_NO_ROOM);

	OPAQUE(frame_bytes);
	if (packet->traced && frame_bytes >= 1 && frame_bytes <= TRACE_SNAP_BYTES &&
	    !bpf_xdp_load_bytes(context, 0, packet->trace.reply, frame_bytes))
		packet->trace.reply_length = frame_bytes;
	return XDP_TX;
}
