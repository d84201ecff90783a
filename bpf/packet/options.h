/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Reads TCP options as Linux does: a wrong length hides one option, and an overrun ends the list. */
#pragma once

#include "packet/parse.h"

#define OPTION_END 0
#define OPTION_NOP 1
#define OPTION_MSS 2
#define OPTION_WINDOW_SCALE 3
#define OPTION_SACK_PERMITTED 4
#define OPTION_SACK 5
#define OPTION_TIMESTAMPS 8
#define OPTION_MD5 19
#define OPTION_AUTHENTICATION 29
#define OPTION_MULTIPATH 30
#define OPTION_FAST_OPEN 34
#define OPTION_TCPCT_COOKIE 253
/* Fast Open's old form in a SYN (RFC 7413 section 9), and TCPCT's Timestamps extended option elsewhere. */
#define OPTION_EXPERIMENT 254

#define FAST_OPEN_EXPERIMENT_ID 0xf989
/* RFC 8684 section 3.2. */
#define MP_JOIN 1
#define MP_JOIN_SYN_BYTES 12
#define MAX_WINDOW_SCALE 14
#define MIN_EXTENSION_WORDS 9

static __always_inline __u32 read_be32(const __u8 *bytes)
{
	return bpf_ntohl(*(const __be32 *)bytes);
}

static __always_inline __u16 read_be16(const __u8 *bytes)
{
	return bpf_ntohs(*(const __be16 *)bytes);
}

/* RFC 7413 section 4.1.1. */
static __always_inline void note_fast_open(struct options *options, __u8 kind, __u32 at, __u32 bytes)
{
	if (bytes & 1 || bytes == 2 || bytes > 16)
		return;
	options->fast_open_kind = kind;
	options->fast_open_at = at;
	options->fast_open_bytes = bytes;
}

/* RFC 6013 sections 3.1 to 3.3. An empty option is Cookie-less. */
static __always_inline void note_tcpct(struct packet *packet, __u32 at, __u32 bytes)
{
	struct options *options = &packet->options;
	__u32 halves = packet->tcp.flags & TCP_SYN ? 0 : 1;
	__u32 each = bytes >> halves;
	if (bytes && (each << halves != bytes || each & 1 || each < 8 || each > MAX_TCPCT_COOKIE_BYTES))
		return;
	options->tcpct_count = MIN(options->tcpct_count + 1, 2);
	options->tcpct_at = at;
	options->tcpct_bytes = each;
}

/* Of a wider timestamp, cookies cover only the low 32 bits (RFC 6013 section 3.5.2). */
static __always_inline void note_timestamps(struct packet *packet, __u32 at, __u32 bytes)
{
	struct options *options = &packet->options;
	options->timestamps_at = at;
	options->timestamp_bytes = bytes;
	options->timestamp = read_be32(option_at(packet, at + bytes - 4));
	options->timestamp_echo = read_be32(option_at(packet, at + 2 * bytes - 4));
}

/* RFC 6013 section 3.4. The timestamps themselves open the extension, which is read later. */
static __always_inline void note_extension(struct options *options, const __u8 *option)
{
	options->timestamps_count = MIN(options->timestamps_count + 1, 2);
	options->extended = true;
	options->extension_bytes = option[2] * 4;
	options->extension_timestamp_bytes = (option[3] & 7) * 4;
}

static __always_inline void note_option(struct packet *packet, const __u8 *option, __u32 at)
{
	struct options *options = &packet->options;
	__u32 kind = option[0], length = option[1];
	if (kind == OPTION_MSS) {
		if (length == 4)
			options->mss = read_be16(option + 2);
	} else if (kind == OPTION_WINDOW_SCALE) {
		if (length == 3)
			options->window_scale = MIN(option[2], MAX_WINDOW_SCALE);
	} else if (kind == OPTION_SACK_PERMITTED) {
		if (length == 2)
			options->sack = true;
	} else if (kind == OPTION_TIMESTAMPS) {
		if (length == 10) {
			options->timestamps_count = MIN(options->timestamps_count + 1, 2);
			note_timestamps(packet, at + 2, 4);
		}
	} else if (kind == OPTION_FAST_OPEN) {
		note_fast_open(options, kind, at + 2, length - 2);
	} else if (kind == OPTION_TCPCT_COOKIE) {
		note_tcpct(packet, at + 2, length - 2);
	} else if (kind == OPTION_EXPERIMENT && packet->tcp.flags & TCP_SYN) {
		if (length >= 4 && read_be16(option + 2) == FAST_OPEN_EXPERIMENT_ID)
			note_fast_open(options, kind, at + 4, length - 4);
	} else if (kind == OPTION_EXPERIMENT) {
		if (length == 4)
			note_extension(options, option);
	} else if (kind == OPTION_MD5 || kind == OPTION_AUTHENTICATION) {
		options->authenticated = true;
	} else if (kind == OPTION_MULTIPATH) {
		options->joins = !options->multipath && length == MP_JOIN_SYN_BYTES && option[2] >> 4 == MP_JOIN;
		options->multipath = true;
	}
}

/* Notes the option at `at`, and returns where the next one starts. */
VERIFIED_ALONE int read_option(struct packet *packet, __u32 at, __u32 end)
{
	if (!packet)
		return end;
	const __u8 *option = option_at(packet, at);
	if (option[0] == OPTION_NOP)
		return at + 1;
	__u32 next = at + option[1];
	if (option[0] == OPTION_END || option[1] < 2 || next > end)
		return end;
	note_option(packet, option, at);
	return next;
}

VERIFIED_ALONE int walk_options(struct packet *packet, __u32 at, __u32 end)
{
	for (int step = 0; step < MAX_EXTENSION_BYTES && at < end; step++)
		at = read_option(packet, at, end);
	return 0;
}

/*
 * Most SYNs start as Linux's do: MSS, SACK-permitted, Timestamps, a NOP, window scale, and perhaps a Fast Open cookie
 * and its padding. Returns the bytes read.
 */
static __always_inline __u32 read_usual_start(struct packet *packet, __u32 bytes)
{
	struct options *options = &packet->options;
	const __u8 *start = packet->option_bytes;
	if (bytes < 20 || read_be16(start) != 0x0204 || read_be32(start + 4) != 0x0402080a ||
	    read_be32(start + 16) >> 8 != 0x010303)
		return 0;
	options->mss = read_be16(start + 2);
	options->sack = true;
	options->timestamps_count = 1;
	note_timestamps(packet, 8, 4);
	options->window_scale = MIN(start[19], MAX_WINDOW_SCALE);
	if (bytes != 32 || read_be16(start + 20) != (OPTION_FAST_OPEN << 8 | 10) || (start[30] | start[31]) > OPTION_NOP)
		return 20;
	note_fast_open(options, OPTION_FAST_OPEN, 22, 8);
	return bytes;
}

/* Copies the options out of the frame, summing them on the way, and reads them. The lengths must have been checked. */
static __always_inline void read_options(struct packet *packet, struct frame frame)
{
	__builtin_memset(&packet->options, 0, sizeof(packet->options));
	packet->options.window_scale = NO_WINDOW_SCALE;
	__u32 bytes = tcp_header_bytes(packet) - sizeof(struct tcp_header);
	__u32 *from = peek(frame, packet->tcp_offset + sizeof(struct tcp_header), 0);
	if (!from || !bytes)
		return;
	__u64 sum = 0;
#pragma unroll 10
	for (int word = 0; word < MAX_OPTION_BYTES / 4; word++) {
		if (bytes <= 4 * word || (void *)(from + word + 1) > frame.end)
			break;
		sum += ((__u32 *)packet->option_bytes)[word] = from[word];
	}
	packet->options.sum = sum;
	__u32 at = read_usual_start(packet, bytes);
	if (at < bytes)
		walk_options(packet, at, bytes);
}

/* Reads the header extension, if there is one. False if RFC 6013 section 3 has the segment discarded. */
static __always_inline bool read_tcpct_options(struct xdp_md *context, struct packet *packet)
{
	struct options *options = &packet->options;
	if (options->extended) {
		__u64 bytes = options->extension_bytes;
		OPAQUE(bytes);
		if (bytes < MIN_EXTENSION_WORDS * 4 || bytes > MAX_EXTENSION_BYTES || bytes > packet->data_bytes)
			return false;
		__u32 each = options->extension_timestamp_bytes;
		if (each != 4 && each != 8 && each != MAX_TIMESTAMP_BYTES)
			return false;
		__u32 offset = packet->tcp_offset + tcp_header_bytes(packet);
		if (bpf_xdp_load_bytes(context, offset, packet->option_bytes + MAX_OPTION_BYTES, bytes))
			return false;
		packet->data_bytes -= bytes;
		note_timestamps(packet, MAX_OPTION_BYTES, each);
		walk_options(packet, MAX_OPTION_BYTES + 2 * each, MAX_OPTION_BYTES + bytes);
	}
	bool uses_tcpct = options->extended || options->tcpct_count;
	return !uses_tcpct || (options->tcpct_count <= 1 && options->timestamps_count <= 1);
}
