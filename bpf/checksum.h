/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The Internet checksum (RFC 1071). Sums are kept in 64 bits over words as they lie in memory. */
#pragma once

#include "parse.h"

#define SUM_BLOCK_BYTES 128
/* Longer than any real frame. Only a virtual link's offloaded frames are, and they carry no full checksum. */
#define MAX_SUMMED_BYTES 16384
#define CHECKSUM_GOOD 0xffff

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline __u64 sum_words(const void *words, int count)
{
	__u64 sum = 0;
#pragma unroll
	for (int index = 0; index < count; index++)
		sum += ((const __u32 *)words)[index];
	return sum;
}

/* The 0xffff in a mapped address is a ones' complement zero, so one sum serves both families. */
static __always_inline __u64 sum_pseudo_header(const struct packet *packet, __u32 segment_bytes)
{
	return sum_words(&packet->flow, 8) + bpf_htonl(IPPROTO_TCP + segment_bytes);
}

/* The folded sum of at most SUM_BLOCK_BYTES of the frame. */
VERIFIED_ALONE int sum_block(struct xdp_md *context, __u32 offset, __u32 bytes)
{
	struct frame frame = FRAME_OF(context);
	__u64 sum = 0;
	__u8 *next = peek(frame, offset, 1);
	if (!next)
		return 0;
#pragma nounroll
	for (int word = 0; word < SUM_BLOCK_BYTES / 4 && word < bytes / 4 && (void *)next + 4 <= frame.end; word++) {
		sum += *(__u32 *)next;
		next += 4;
	}
	if (bytes & 2 && (void *)next + 2 <= frame.end) {
		sum += *(__u16 *)next;
		next += 2;
	}
	if (bytes & 1 && (void *)next + 1 <= frame.end)
		sum += *next;
	return fold(sum);
}

VERIFIED_ALONE int checksums_are_good(struct xdp_md *context, const struct packet *packet, __u32 settings_flags)
{
	if (!packet)
		return false;
	__u32 ip_bytes = packet->tcp_offset - packet->ip_offset;
	if (!packet->ipv6 && sum_block(context, packet->ip_offset, ip_bytes) != CHECKSUM_GOOD)
		return false;

	__u32 bytes = packet->segment_bytes;
	__u64 sum = sum_pseudo_header(packet, bytes);
	if (settings_flags & SETTINGS_PARTIAL_CHECKSUMS && packet->tcp.checksum == fold(sum))
		return true;
	for (__u32 done = 0; done < bytes; done += SUM_BLOCK_BYTES) {
		if (done == MAX_SUMMED_BYTES)
			return false;
		sum += (__u32)sum_block(context, packet->tcp_offset + done, MIN(bytes - done, SUM_BLOCK_BYTES));
	}
	return fold(sum) == CHECKSUM_GOOD;
}
