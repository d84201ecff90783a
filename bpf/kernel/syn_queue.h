/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Gives out the places in a listening socket's SYN queue. Linux ignores Fast Open once that is full, so the last few
 * stay empty. Its length alone cannot ensure that, since it leaves out the SYNs that are between XDP and TCP.
 */
#pragma once

#include "admission/pressure.h"
#include "cookies/syn_cookie.h"
#include "kernel/groups.h"

/* One batch of packets passes XDP, and then TC, before the first of them reaches TCP. */
#define BATCH_MS 10
/* Longer than SYNs wait between XDP and TCP on a CPU that is behind. */
#define RUSH_MS 250
/* A queue that grows by this much in one period is taking in a flood. */
#define SURGE_SYNS 64

/* The SYNs that a socket was given in one period of BATCH_MS, and the most that its queue can hold without them. */
struct intake {
	__u32 since;
	__u32 length; /* of the queue, as last read */
	__u32 first_length; /* when the period began */
	__u32 earlier;
	__u32 given;
	__u32 rush_since; /* from then on it was offered more than it has room for, and yet stayed short of its bound */
	__u32 last_rush;
	__u32 last_surge;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_SYN_QUEUES);
	__type(key, __u64);
	__type(value, struct intake);
} intakes SEC(".maps");

/* Off the stack, of which Linux 6.1 has little. */
static struct intake no_intake;

/* With RPS, thousands of SYNs may then wait for the CPU that takes them in. */
static __always_inline bool surges(const struct intake *intake, __u32 now)
{
	return intake->last_surge && now - intake->last_surge + BATCH_MS < RUSH_MS;
}

/* What the last period gave may still be on its way. Anything older is in the queue or has left it, except in a surge. */
static __always_inline void begin_period(struct intake *intake, const struct server *server, __u32 now)
{
	__u32 on_the_way = now - intake->since < 3 * BATCH_MS ? intake->given : 0;
	__u32 length = queue_length(server);
	if (now - intake->since < 3 * BATCH_MS && length >= intake->first_length + SURGE_SYNS)
		intake->last_surge = now;
	else if (length < intake->first_length)
		intake->last_surge = 0; /* a burst of real clients, or the CPU has caught up */
	intake->since = now;
	intake->length = intake->first_length = length;
	intake->earlier = MAX((surges(intake, now) ? intake->earlier : MIN(intake->earlier, length)) + on_the_way, length);
	intake->given = 0;
}

static __always_inline __u32 ordinary_spare(const struct server *server)
{
	return server->backlog / 16 + 2;
}

/*
 * SYNs that leave the queue short, or that keep coming and do not fill it, do not stay in it: real clients finish, or the
 * firewall blocks the flood.
 */
static __always_inline bool keeps_up(struct intake *intake, const struct server *server, __u32 now)
{
	if (surges(intake, now))
		return false;
	if (now - intake->last_rush + BATCH_MS > 4 * BATCH_MS)
		intake->rush_since = now;
	bool lasts = now - intake->rush_since + BATCH_MS > RUSH_MS;
	if (lasts || intake->length <= server->backlog / 2)
		intake->length = queue_length(server);
	if (intake->length <= server->backlog / 2)
		return true;
	intake->last_rush = now;
	if (MAX(intake->length, server->half_open) + 2 * ordinary_spare(server) < server->backlog)
		return lasts;
	intake->rush_since = now;
	return false;
}

/* Counts a SYN into the queue, unless that would leave fewer than `spare` places. With 0 it always does. */
VERIFIED_ALONE int take_place(const struct server *server, __u32 spare)
{
	if (!server || (spare && server->half_open + spare >= server->backlog))
		return false;
	__u64 socket = queue_of(server);
	__u32 now = coarse_ms();
	struct intake *intake = bpf_map_lookup_elem(&intakes, &socket);
	if (!intake) {
		bpf_map_update_elem(&intakes, &socket, &no_intake, BPF_NOEXIST);
		intake = bpf_map_lookup_elem(&intakes, &socket);
	}
	if (!intake)
		return true;
	/* Another CPU's clock reading may be just ahead. */
	if (now - intake->since + BATCH_MS >= 2 * BATCH_MS)
		begin_period(intake, server, now);
	if (spare && intake->earlier + intake->given + spare >= server->backlog && !keeps_up(intake, server, now))
		return false;
	__sync_fetch_and_add(&intake->given, 1);
	return true;
}

/* Pressure begins long before the queue is full, so that the agent has all ready for the first stateless answer. */
static __always_inline bool is_crowded(const struct visit *visit, const struct server *server)
{
	return server->half_open >= MIN(share_of(server, visit->listener->pressure_half_open), server->backlog / 2 + 1);
}

static __always_inline bool take_ordinary_place(const struct server *server)
{
	return take_place(server, ordinary_spare(server));
}

/* A queue that was full all the same needs more places for what only the kernel can answer. So may one that cannot be read. */
static __always_inline bool keeps_half_empty(const struct visit *visit, const struct server *server)
{
	return issued_lately(visit->load->last_full_queue, visit->packet->now) || (server->steered && !can_read_group(server));
}

/*
 * A cookie costs some clients their connection, so Linux gives none while its queue has room, and nor do we. But a flood
 * that used up a limit of the firewall's would cost nearly all of them.
 */
static __always_inline bool fills_queue(const struct visit *visit, const struct server *server)
{
	return listener_has(visit, LISTENER_FILLS_QUEUE) && !visit->load->firewall_limits_syns && !keeps_half_empty(visit, server);
}

/* Half of the empty places are for second tries, and for the sources whose stateless handshakes have failed. */
static __always_inline bool take_reserved_place(const struct visit *visit, const struct server *server)
{
	bool within_limit = server->half_open / 2 < share_of(server, visit->listener->pressure_half_open);
	bool unlimited = listener_has(visit, LISTENER_FILLS_QUEUE) && !keeps_half_empty(visit, server);
	return (within_limit || unlimited) && take_place(server, server->backlog / 32 + 1);
}
