// Elementary functions and activations on vectors, to within a few float32 roundings.
#pragma once

#include "lanes.h"

namespace {

// These two keep a NaN in `a`.
#if defined(__GNUC__) && defined(__AVX2__) && DG_WIDTH == 8
// GCC would compare and blend, which takes three times as long.
DG_INLINE Float larger(Float a, Float b) { return _mm256_max_ps(b, a); }
DG_INLINE Float lesser(Float a, Float b) { return _mm256_min_ps(b, a); }
#else
DG_INLINE Float larger(Float a, Float b) { return b > a ? b : a; }
DG_INLINE Float lesser(Float a, Float b) { return b < a ? b : a; }
#endif
DG_INLINE Float magnitude(Float x) { return Lanes::as_float(Lanes::as_bits(x) & 0x7FFFFFFFu); }

// Adding this rounds to an integer, and leaves that integer in the low bits.
constexpr float kRounder = 12582912.0f;

template <int Count, class Function>
DG_INLINE void apply(Float (&x)[Count], Function function) {
    DG_UNROLL
    for (int k = 0; k < Count; ++k) x[k] = function(x[k]);
}

DG_INLINE Float power_of_two(Float rounded) { return Lanes::as_float((Lanes::as_bits(rounded) + 127u) << 23); }

// The faster exponential, for activations, holds its argument within this.
constexpr float kBound = 80.0f;
enum Range { kBounded, kWhole };

// x <- finish(x, exp(argument(x))). The chain of dependent operations, not their number, would set the time of
// one vector, so several go through each stage together.
template <Range range, int Count, class Argument, class Finish>
DG_INLINE void through_exponential(Float (&x)[Count], Argument argument, Finish finish) {
    // A minimax fit whose error is the same at both ends, so that a probe meets no step between powers of two.
    constexpr float kTerms[] = {0.00829031004f, 0.0418979754f, 0.166676365f, 0.499991492f, 0.999999707f, 1.0f};
    constexpr float kLowest = range == kWhole ? -105.0f : -kBound, kHighest = range == kWhole ? 89.0f : kBound;
    Float rest[Count], rounded[Count], sum[Count];
    DG_UNROLL
    for (int k = 0; k < Count; ++k) rest[k] = lesser(larger(argument(x[k]), splat(kLowest)), splat(kHighest));
    DG_UNROLL
    for (int k = 0; k < Count; ++k) rounded[k] = rest[k] * 1.4426950409f + kRounder;
    DG_UNROLL
    for (int k = 0; k < Count; ++k) rest[k] -= (rounded[k] - kRounder) * 0.6931471806f, sum[k] = splat(kTerms[0]);
    DG_UNROLL
    for (int term = 1; term < 6; ++term) {
        DG_UNROLL
        for (int k = 0; k < Count; ++k) sum[k] = sum[k] * rest[k] + kTerms[term];
    }
    DG_UNROLL
    for (int k = 0; k < Count; ++k) {
        if (range == kBounded) {
            sum[k] = Lanes::as_float(Lanes::as_bits(sum[k]) + (Lanes::as_bits(rounded[k]) << 23));
        } else {
            // The power of two is applied in halves, so that it can overflow and underflow.
            const Float half = (rounded[k] - kRounder) * 0.5f + kRounder;
            sum[k] = sum[k] * power_of_two(half) * power_of_two((rounded[k] - half) + kRounder);
        }
    }
    DG_UNROLL
    for (int k = 0; k < Count; ++k) x[k] = finish(x[k], sum[k]);
}

template <int Count>
DG_INLINE void exponential(Float (&x)[Count]) {
    through_exponential<kWhole>(x, [](Float v) { return v; }, [](Float, Float e) { return e; });
}

// 2 atanh(s), for s up to a third.
DG_INLINE Float log_ratio(Float s) {
    const Float q = s * s;
    return 2.0f * s * (1.0f + q * (1.0f / 3 + q * (1.0f / 5 + q * (1.0f / 7 + q * (1.0f / 9 + q * (1.0f / 11))))));
}

DG_INLINE Float logarithm(Float x) {
    const uint32_t root_half = 0x3F3504F3u;
    // A subnormal number has no exponent to read, so it is scaled by 2^24 first.
    const Float scaled = x < 1.1754944e-38f ? x * 16777216.0f : x;
    const Bits shifted = Lanes::as_bits(scaled) + (0x3F800000u - root_half);
    const Float mantissa = Lanes::as_float((shifted & 0x007FFFFFu) + root_half);
    const Float value = Lanes::from_signed((shifted >> 23) - 127u) * 0.6931471806f +
                        log_ratio((mantissa - 1.0f) / (mantissa + 1.0f));
    const Float positive = x < 1.1754944e-38f ? value - 16.635532333f : x == INFINITY ? x : value;
    return x > 0.0f ? positive : x == 0.0f ? splat(-INFINITY) : splat(NAN);
}

DG_INLINE Float sine(Float x) {
    const Float rounded = x * 0.3183098862f + kRounder, turns = rounded - kRounder;
    const Float r = (x - turns * 3.140625f) - turns * 9.676535897e-4f, q = r * r;
    const Float value =
        r + r * q * (-1.0f / 6 + q * (1.0f / 120 + q * (-1.0f / 5040 + q * (1.0f / 362880 - q * (1.0f / 39916800)))));
    const Float result = Lanes::as_float(Lanes::as_bits(value) ^ (Lanes::as_bits(rounded) << 31));
    // Two parts of pi reduce only moderate arguments accurately. Larger ones are rare, and go to the C library.
    if (lane_sum(magnitude(x)) < 1000.0f * kWidth) return result;
    float lanes[kWidth];
    store(lanes, x);
    for (float& lane : lanes) lane = sinf(lane);
    return magnitude(x) < 1000.0f ? result : load(lanes);
}

template <int Count>
DG_INLINE void sigmoid(Float (&x)[Count]) {
    through_exponential<kWhole>(x, [](Float v) { return -v; }, [](Float, Float e) { return 1.0f / (1.0f + e); });
}

// x sigmoid(gate(x)), where the gate grows at least as fast as x.
template <int Count, class Gate>
DG_INLINE void gated(Float (&x)[Count], Gate gate) {
    through_exponential<kBounded>(x, [=](Float v) { return -gate(v); },
                                  [](Float v, Float e) { return quotient(v < -kBound ? Float{} : v, 1.0f + e); });
}

// finish(x, the normal distribution function of x), by Abramowitz and Stegun, 26.2.17.
template <int Count, class Finish>
DG_INLINE void through_normal_cdf(Float (&x)[Count], Finish finish) {
    through_exponential<kBounded>(x, [](Float v) { return -0.5f * v * v; }, [=](Float v, Float e) {
        const Float size = lesser(magnitude(v), splat(12.0f)), t = quotient(splat(1.0f), 1.0f + 0.2316419f * size);
        const Float q = t * t, high = (0.7107068705f - t * 0.7265760135f) + q * 0.5307027145f;
        const Float tail = size >= 12.0f ? Float{} : e * t * ((0.127414796f - t * 0.142248368f) + q * high);
        return finish(v, v > 0.0f ? 1.0f - tail : tail);
    });
}

template <int Count>
DG_INLINE void softplus(Float (&x)[Count]) {
    through_exponential<kWhole>(x, [](Float v) { return -magnitude(v); },
                                [](Float v, Float e) { return larger(v, Float{}) + log_ratio(quotient(e, 2.0f + e)); });
}

template <int Count>
DG_INLINE void mish(Float (&x)[Count]) {
    through_exponential<kBounded>(x, [](Float v) { return lesser(v, splat(20.0f)); }, [](Float v, Float e) {
        const Float grown = e * (e + 2.0f);
        return (v < -kBound ? Float{} : v) * quotient(grown, grown + 2.0f);
    });
}

template <int Count>
DG_INLINE void elu(Float (&x)[Count], float alpha) {
    through_exponential<kBounded>(x, [](Float v) { return v; },
                                  [=](Float v, Float e) { return v <= 0.0f ? alpha * e - alpha : v; });
}

}  // namespace
