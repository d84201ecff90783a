/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Whether a SYN's data is safe to deliver before the handshake ends. agent/tcp/fast-open/safe-http.ts is the twin. */
#pragma once

#include "packet/packet.h"

#define HEAD_BLOCK_BYTES 128
/* Longer than any real frame. */
#define MAX_SYN_DATA_BYTES 16384

/* How far a request's head has been read. */
enum head {
	HEAD_IN_LINE,
	HEAD_AT_LINE_START,
	HEAD_ENDED,
	/* Bytes follow the head, where another request could hide. */
	HEAD_OVERRUN,
};

/* Copies up to a block of the data to where a TCPCT extension would be, which a kernel listener has no use for. */
static __always_inline const __u8 *load_data(struct xdp_md *context, struct packet *packet, __u32 at, __u64 bytes)
{
	__u8 *block = packet->option_bytes + MAX_OPTION_BYTES;
	/* Older verifiers learn nothing from a comparison with 0. */
	__u64 last = bytes - 1;
	OPAQUE(last);
	if (last >= HEAD_BLOCK_BYTES)
		return NULL;
	__u32 offset = packet->tcp_offset + tcp_header_bytes(packet) + at;
	return bpf_xdp_load_bytes(context, offset, block, last + 1) ? NULL : block;
}

/* RFC 9110 section 9.2.1. */
static __always_inline bool has_safe_method(struct xdp_md *context, struct packet *packet)
{
	/* Zeros stand behind data that is shorter than a method's name. */
	__builtin_memset(packet->option_bytes + MAX_OPTION_BYTES, 0, 8);
	const __u8 *start = load_data(context, packet, 0, MIN(packet->data_bytes, 8));
	if (!start)
		return false;
	__u64 word = bpf_be64_to_cpu(*(const __be64 *)start);
	return word >> 32 == 0x47455420 /* "GET " */ || word >> 24 == 0x4845414420 /* "HEAD " */ ||
	       word == 0x4f5054494f4e5320 /* "OPTIONS " */;
}

VERIFIED_ALONE int read_head_byte(enum head head, __u32 byte)
{
	if (head == HEAD_ENDED || head == HEAD_OVERRUN)
		return HEAD_OVERRUN;
	if (byte == '\n')
		return head == HEAD_AT_LINE_START ? HEAD_ENDED : HEAD_AT_LINE_START;
	return byte == '\r' ? head : HEAD_IN_LINE;
}

/* Reads on through the block that starts `at` bytes into the data. */
VERIFIED_ALONE int read_head_block(struct xdp_md *context, struct packet *packet, __u32 at, enum head head)
{
	if (!packet)
		return HEAD_OVERRUN;
	__u32 bytes = MIN(packet->data_bytes - at, HEAD_BLOCK_BYTES);
	const __u8 *block = load_data(context, packet, at, bytes);
	if (!block)
		return HEAD_OVERRUN;
#pragma nounroll
	for (__u32 index = 0; index < HEAD_BLOCK_BYTES && index < bytes; index++)
		head = read_head_byte(head, block[index]);
	return head;
}

VERIFIED_ALONE int is_one_safe_request(struct xdp_md *context, struct packet *packet)
{
	if (!packet || !has_safe_method(context, packet))
		return false;
	enum head head = HEAD_IN_LINE;
	for (__u32 at = 0; at < packet->data_bytes; at += HEAD_BLOCK_BYTES) {
		if (at == MAX_SYN_DATA_BYTES)
			return false;
		head = read_head_block(context, packet, at, head);
		if (head == HEAD_OVERRUN)
			return false;
	}
	return true;
}
