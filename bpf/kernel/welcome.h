/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Decides which SYNs of a listener under pressure get a place in the kernel's queue, and which a cookie. */
#pragma once

#include "admission/first_tries.h"
#include "kernel/annex.h"
#include "kernel/syn_queue.h"

/* Fewer than the limits that are usual. */
#define SECOND_TRIES_PER_SECOND 20
#define CLOCK_DIVISOR 32

static struct rate second_try_rates[MAX_LISTENERS];

enum welcome {
	WELCOME_COOKIE,
	WELCOME_PLACE,
	WELCOME_LATER, /* no answer, and a place for its repeat */
};

/* A cookie would give the connection larger segments than the client asks for. */
static __always_inline bool has_narrow_path(const struct packet *packet)
{
	return packet->options.mss && packet->options.mss < default_mss(packet);
}

/* The server reads them, or the firewall knows of a path that narrow. */
static __always_inline bool needs_every_syn(const struct visit *visit, const struct server *server)
{
	return server->saves_syn || (visit->load->firewall_mss && visit->load->firewall_mss < LEAST_COOKIE_MSS);
}

static __always_inline bool cookie_may_fail(const struct visit *visit, const struct server *server)
{
	return has_narrow_path(visit->packet) || visit->packet->quirks & QUIRK_TINY || needs_every_syn(visit, server);
}

/*
 * A flood can choose to look narrow, so behind a limit such a first try gets no place. Where every SYN needs one, all
 * clients would then wait, so they meet the limit as with Linux alone.
 */
static __always_inline bool take_first_place(const struct visit *visit, const struct server *server)
{
	bool for_all = needs_every_syn(visit, server);
	if (visit->load->firewall_limits_syns && !for_all)
		return false;
	__u32 spare = for_all ? ordinary_spare(server) : server->backlog * 3 / 64 + 2;
	return take_place(server, keeps_half_empty(visit, server) ? server->backlog / 2 + 1 : spare);
}

/* For a flow that conntrack may remember. A flood can choose those too, if it knows a busy client's address. */
static __always_inline bool take_place_for_reuse(const struct visit *visit, const struct server *server)
{
	if (visit->load->firewall_limits_syns)
		return false;
	return listener_has(visit, LISTENER_FILLS_QUEUE) ? take_first_place(visit, server) : take_reserved_place(visit, server);
}

/* Second tries meet the firewall's limit, so the agent must say when there are many. A slow clock evens out bursts. */
static __always_inline void note_second_try(const struct visit *visit)
{
	__u32 now = visit->packet->now;
	if (visit->load->firewall_limits_syns &&
	    exceeds_rate(&second_try_rates[visit->slot], now / CLOCK_DIVISOR, SECOND_TRIES_PER_SECOND * CLOCK_DIVISOR))
		note_time(&visit->load->last_rush_at_limit, now);
}

/*
 * A first try needs no room in the annex where Linux would surely not have given it a cookie: behind a limit it drops a
 * flood's excess, and a queue that is short of its bound was only thought to be full.
 */
static __always_inline bool may_defer(const struct visit *visit, const struct server *server, bool second)
{
	bool has_room = !server->steered && !keeps_half_empty(visit, server) &&
			server->half_open + ordinary_spare(server) < server->backlog;
	return (!second && (visit->load->firewall_limits_syns || has_room)) || enter_annex(server, ANNEX_DEFERS);
}

/* `may_go_first` is false for a SYN that has asked for a place already, or whose twin got a cookie. */
static __noinline enum welcome welcome_syn(const struct visit *visit, const struct server *server, bool may_go_first, bool reused)
{
	if (reused && may_go_first && take_place_for_reuse(visit, server))
		return WELCOME_PLACE;
	if (!listener_has(visit, LISTENER_FILLS_QUEUE))
		return WELCOME_COOKIE;
	if (!cookie_may_fail(visit, server))
		return may_go_first && fills_queue(visit, server) && take_ordinary_place(server) ? WELCOME_PLACE : WELCOME_COOKIE;

	bool second = is_second_try(visit->packet);
	if (second && take_reserved_place(visit, server)) {
		leave_annex(queue_of(server), ANNEX_DEFERS);
		note_second_try(visit);
		return WELCOME_PLACE;
	}
	if (may_go_first && take_first_place(visit, server))
		return WELCOME_PLACE;
	if (!may_defer(visit, server, second))
		return WELCOME_COOKIE;
	note_first_try(visit->packet);
	return WELCOME_LATER;
}
