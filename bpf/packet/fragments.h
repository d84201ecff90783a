/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Makes a whole segment of a first fragment, by giving up its data. */
#pragma once

#include "packet/checksum.h"
#include "packet/options.h"

/* Has the IP packet at `offset` end at `end`, with no fragment to follow. An IPv6 one stays an atomic fragment (RFC 6946). */
VERIFIED_ALONE int end_packet(struct xdp_md *context, __u32 offset, __u32 fragment_at, __u32 end)
{
	struct iphdr *ip = peek(FRAME_OF(context), offset, sizeof(*ip));
	if (!ip)
		return 0;
	if (ip->version == 4) {
		ip->tot_len = bpf_htons(end - offset);
		ip->frag_off &= ~bpf_htons(IPV4_MORE_FRAGMENTS);
		ip->check = 0;
		__u16 check = ~sum_bytes(context, offset, ip->ihl * 4);
		return bpf_xdp_store_bytes(context, offset + offsetof(struct iphdr, check), &check, sizeof(check));
	}
	((struct ipv6hdr *)ip)->payload_len = bpf_htons(end - offset - sizeof(struct ipv6hdr));
	__be16 *fragment = fragment_at ? peek(FRAME_OF(context), fragment_at, sizeof(*fragment)) : NULL;
	if (fragment)
		*fragment = 0;
	return 0;
}

/* The options must have been read. The sender repeats the data and the FIN, since nobody acknowledges them. */
VERIFIED_ALONE int keep_only_headers(struct xdp_md *context, const struct packet *packet)
{
	if (!packet)
		return 0;
	__u32 header_bytes = tcp_header_bytes(packet), end = packet->tcp_offset + header_bytes;
	struct tcp_header tcp __attribute__((aligned(4))) = packet->tcp;
	tcp.flags &= ~TCP_FIN;
	tcp.checksum = 0;
	tcp.checksum = ~fold(sum_pseudo_header(packet, header_bytes) + sum_20_bytes(&tcp) + packet->options.sum);
	bpf_xdp_store_bytes(context, packet->tcp_offset, &tcp, sizeof(tcp));
	end_packet(context, packet->ip_offset, packet->fragment_at, end);
	if (is_wrapped(packet))
		end_packet(context, packet->link_bytes, packet->tunnel.fragment_at, end);
	return 0;
}

/* Such a fragment could get round every check of the header (RFC 1858). */
static __always_inline bool ends_inside_header(const struct packet *packet)
{
	return is_partial(packet) && packet->segment_bytes < MAX(tcp_header_bytes(packet), sizeof(struct tcp_header));
}

static __always_inline bool hides_flags(const struct packet *packet)
{
	return packet->segment_bytes < offsetof(struct tcp_header, checksum);
}

/* Reads what it has of the fixed part. Without the flags it stays a SYN. False without a sequence number. */
static __always_inline bool read_partial_header(struct xdp_md *context, struct packet *packet)
{
	__u64 bytes = packet->segment_bytes & ~3;
	OPAQUE(bytes);
	if (bytes < offsetof(struct tcp_header, acknowledgment) || packet->tcp_offset + bytes > packet->frame_bytes)
		return false;
	OPAQUE(bytes);
	return bytes >= sizeof(struct tcp_header) || !bpf_xdp_load_bytes(context, packet->tcp_offset, &packet->tcp, bytes);
}

/* Follows that. The segment has the options that were in sight, and no data. */
VERIFIED_ALONE int end_header_here(struct xdp_md *context, struct packet *packet)
{
	if (!packet)
		return 0;
	__u32 bytes = MAX(packet->segment_bytes & ~3, sizeof(struct tcp_header));
	int growth = packet->tcp_offset + bytes - packet->frame_bytes;
	if (growth > 0 && bpf_xdp_adjust_tail(context, growth))
		return 0;
	packet->frame_bytes += MAX(growth, 0);
	packet->segment_bytes = bytes;
	packet->tcp.data_offset = bytes / 4 << 4;
	packet->quirks ^= QUIRK_PARTIAL | QUIRK_TINY;
	read_options(packet, FRAME_OF(context));
	keep_only_headers(context, packet);
	return read_tcp_header(packet, FRAME_OF(context));
}
