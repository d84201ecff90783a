/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The Internet checksum (RFC 1071). Sums are kept in 64 bits over words as they lie in memory. */
#pragma once

#include "packet/parse.h"

#define SUM_BLOCK_BYTES 64
/* Longer than any real frame. Only a virtual link's offloaded frames are, and they carry no full checksum. */
#define MAX_SUMMED_BYTES 16384
#define CHECKSUM_GOOD 0xffff

static __always_inline __u16 fold(__u64 sum)
{
	/* Adding a word to its own rotation leaves the sum of its halves, with the carry, in the upper one. */
	__u32 half = (sum + (sum << 32 | sum >> 32)) >> 32;
	return (half + (half << 16 | half >> 16)) >> 16;
}

static __always_inline __u64 sum_16_bytes(const __u32 *words)
{
	return (__u64)words[0] + words[1] + words[2] + words[3];
}

/* An IPv4 or TCP header without its options. */
static __always_inline __u64 sum_20_bytes(const void *header)
{
	return sum_16_bytes(header) + ((const __u32 *)header)[4];
}

static __always_inline __u64 sum_pseudo_header(const struct packet *packet, __u32 segment_bytes)
{
	const __be32 *remote = packet->flow.remote_address, *local = packet->flow.local_address;
	__u64 addresses = packet->ipv6 ? sum_16_bytes(remote) + sum_16_bytes(local) : (__u64)remote[3] + local[3];
	return addresses + bpf_htonl(IPPROTO_TCP + segment_bytes);
}

/* The folded sum of the first block of these bytes of the frame. It is copied out, since a jumbo frame lies in parts. */
VERIFIED_ALONE int sum_block(struct xdp_md *context, __u32 offset, __u32 bytes)
{
	__u32 words[SUM_BLOCK_BYTES / 4] = {};
	__u64 last = MIN(bytes, SUM_BLOCK_BYTES) - 1;
	OPAQUE(last);
	if (last >= SUM_BLOCK_BYTES || bpf_xdp_load_bytes(context, offset, words, last + 1))
		return 0;
	__u64 sum = 0;
#pragma unroll
	for (int word = 0; word < ARRAY_SIZE(words); word++)
		sum += words[word];
	return fold(sum);
}

/* The folded sum of any run of the frame. One that is too long gives 0, which all but certainly fails the check. */
VERIFIED_ALONE int sum_bytes(struct xdp_md *context, __u32 offset, __u32 bytes)
{
	__u64 sum = 0;
	for (__u32 done = 0; done < bytes; done += SUM_BLOCK_BYTES) {
		if (done == MAX_SUMMED_BYTES)
			return 0;
		/* A branch here would have the verifier follow the rest of the loop again for each turn. */
		sum += (__u32)sum_block(context, offset + done, bytes - done);
	}
	return fold(sum);
}

static __always_inline bool ipv4_checksum_is_good(struct xdp_md *context, const struct packet *packet)
{
	struct iphdr *ip = peek(FRAME_OF(context), packet->ip_offset, sizeof(*ip));
	if (!ip)
		return false;
	__u64 sum = sum_20_bytes(ip);
	if (ip->ihl > 5)
		sum += (__u32)sum_bytes(context, packet->ip_offset + sizeof(*ip), ip->ihl * 4 - sizeof(*ip));
	return fold(sum) == CHECKSUM_GOOD;
}

/* The options must have been read. */
VERIFIED_ALONE int checksums_are_good(struct xdp_md *context, const struct packet *packet, __u32 settings_flags)
{
	if (!packet || (!packet->ipv6 && !ipv4_checksum_is_good(context, packet)))
		return false;
	__u64 pseudo_header = sum_pseudo_header(packet, packet->segment_bytes);
	__u64 sum = pseudo_header + sum_20_bytes(&packet->tcp) + packet->options.sum;
	__u32 header_bytes = tcp_header_bytes(packet);
	if (packet->segment_bytes > header_bytes)
		sum += (__u32)sum_bytes(context, packet->tcp_offset + header_bytes, packet->segment_bytes - header_bytes);
	return fold(sum) == CHECKSUM_GOOD ||
	       (settings_flags & SETTINGS_PARTIAL_CHECKSUMS && packet->tcp.checksum == fold(pseudo_header));
}
