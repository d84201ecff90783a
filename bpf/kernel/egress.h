/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * XDP's answers skip TC egress, and nobody can tell from a program whether the path needs it. So on a host that has
 * one, answers take turns: a spell by the courier, whose frames pass TC, and a spell directly. An ACK's echoed timestamp
 * tells which spell it answers. agent/control/protection/egress.ts begins such a trial.
 */
#pragma once

#include "admission/first_tries.h"
#include "cookies/syn_cookie.h"
#include "routing/courier.h"

/* A client repeats its SYN after a second, and so meets the other way. */
#define SPELL_MS 1024
/* A precedent lasts into the next spell, and a timestamp comes from the coarse clock. */
#define SPELL_HEAD_MS 16
#define SPELL_TAIL_MS 80

static __always_inline bool is_courier_spell(__u32 elapsed)
{
	return elapsed / SPELL_MS % 2;
}

/* Whether XDP would send by this way itself, and the courier could instead. */
static __always_inline bool skips_egress(const struct hop *way)
{
	return way->exit <= EXIT_REDIRECT && way->gateway.state != NEIGHBOUR_STATE_UNKNOWN;
}

/* For a way that `skips_egress`. The route's device adds the tags. */
static __always_inline void leave_to_courier(struct hop *way)
{
	way->exit = EXIT_LINK;
	way->outlet = way->key.device;
	way->tags[0] = way->tags[1] = 0;
}

/* A verdict holds for most clients. One that repeats its SYN may be on a path that needs TC all the same. */
static __always_inline bool goes_by_courier(const struct egress *egress, const struct packet *packet)
{
	if (egress->state == EGRESS_STATE_ON_TRIAL)
		return is_courier_spell(packet->now - egress->since);
	return egress->state == EGRESS_STATE_NEEDED || is_second_try(packet);
}

/* Follows `secure_way`. False if the answer must pass TC and cannot. */
VERIFIED_ALONE int secure_egress(void)
{
	struct visit resumed, *visit = &resumed;
	if (!resume_visit(visit))
		return false;
	const struct egress *egress = &visit->ledger->egress;
	struct hop *way = &visit->packet->way;
	if (!skips_egress(way) || !goes_by_courier(egress, visit->packet))
		return true;
	if (!courier_has_room()) {
		bool needed = egress->state == EGRESS_STATE_NEEDED;
		visit->counters->events[XDP_EVENT_ROUTE_NOT_TAKEN] += needed;
		return !needed;
	}
	leave_to_courier(way);
	return true;
}

/* Weighs a verified ACK whose SYN-ACK was made at `issued`. The courier's overflow goes directly, so its spells prove less. */
VERIFIED_ALONE int weigh_for_egress(struct xdp_md *context, __u32 tree, __u32 issued)
{
	struct visit resumed, *visit = &resumed;
	if (!resume_visit(visit))
		return 0;
	struct egress *egress = &visit->ledger->egress;
	__u32 elapsed = issued - egress->since, into_spell = elapsed % SPELL_MS;
	if (-elapsed < SYN_COOKIE_LIFETIME_MS || into_spell < SPELL_HEAD_MS || into_spell >= SPELL_MS - SPELL_TAIL_MS)
		return 0;
	find_way(context, visit->packet, tree);
	if (!skips_egress(&visit->packet->way) || must_pass_firewall(visit))
		return 0;

	if (!is_courier_spell(elapsed)) {
		egress->state = EGRESS_STATE_SKIPPED;
	} else if (elapsed / SPELL_MS > egress->last_spell) {
		egress->last_spell = elapsed / SPELL_MS;
		if (++egress->courier_spells >= CONVINCING_SPELLS)
			__sync_val_compare_and_swap(&egress->state, EGRESS_STATE_ON_TRIAL, EGRESS_STATE_NEEDED);
	}
	return 0;
}
