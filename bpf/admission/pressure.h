/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Decides when a listener stops keeping state for SYNs that prove nothing about their source. */
#pragma once

#include "packet/packet.h"

#define RATE_WINDOW_MS 128
/* Pressure outlasts its cause by this long, so that a flood does not switch it on and off. */
#define PRESSURE_HOLD_MS 1000

struct rate {
	__u32 window;
	__u32 count;
} __attribute__((aligned(64)));

static struct rate syn_rates[MAX_LISTENERS];

/* Counts one event. Over the rate it only reads, so a flood does not make the CPUs share a written cache line. */
static __always_inline bool exceeds_rate(struct rate *rate, __u32 now, __u32 per_second)
{
	__u32 window = now / RATE_WINDOW_MS;
	if (rate->window != window) {
		rate->window = window;
		rate->count = 0;
	}
	if ((__u64)rate->count * 1000 >= (__u64)per_second * RATE_WINDOW_MS)
		return true;
	__sync_fetch_and_add(&rate->count, 1);
	return false;
}

static __always_inline __u32 pressure_left(const struct visit *visit)
{
	__u32 until = visit->load->pressure_until;
	__u32 left = until - visit->packet->now;
	return until && left <= 2 * PRESSURE_HOLD_MS ? left : 0;
}

static __always_inline enum stateless_reason raise_pressure(const struct visit *visit, enum stateless_reason reason)
{
	if (pressure_left(visit) < PRESSURE_HOLD_MS - RATE_WINDOW_MS) {
		visit->load->pressure_reason = reason;
		visit->load->pressure_until = (visit->packet->now + PRESSURE_HOLD_MS) | 1;
	}
	return reason;
}

/* Counts a SYN without a valid cookie, and says why it must be answered statelessly, if it must. */
static __always_inline enum stateless_reason flood_pressure(const struct visit *visit, bool too_many_half_open)
{
	if (exceeds_rate(&syn_rates[visit->slot], visit->packet->now, visit->listener->pressure_syn_rate))
		return raise_pressure(visit, STATELESS_REASON_SYN_RATE);
	if (too_many_half_open)
		return raise_pressure(visit, STATELESS_REASON_HALF_OPEN);
	return pressure_left(visit) ? visit->load->pressure_reason : STATELESS_REASON_NONE;
}

static __always_inline enum stateless_reason engine_pressure(const struct visit *visit)
{
	return flood_pressure(visit, visit->load->half_open >= (__s64)visit->listener->pressure_half_open);
}

/* The reason to answer a plain SYN statelessly, given the pressure. */
static __always_inline enum stateless_reason or_always(const struct visit *visit, enum stateless_reason pressure)
{
	return !pressure && listener_has(visit, LISTENER_ALWAYS_STATELESS) ? STATELESS_REASON_ALWAYS : pressure;
}
