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

// exp(x) over the power of two that is in the low bits of `rounded`.
DG_INLINE Float exponential_fraction(Float x, Float rounded) {
    const Float r = x - (rounded - kRounder) * 0.6931471806f;
    // Estrin's scheme: the chain of dependent operations, not their number, sets an activation's time.
    const Float q = r * r, high = (1.0f / 24 + r * (1.0f / 120)) + q * (1.0f / 720);
    return ((1.0f + r) + q * (0.5f + r * (1.0f / 6))) + (q * q) * high;
}

DG_INLINE Float power_of_two(Float rounded) { return Lanes::as_float((Lanes::as_bits(rounded) + 127u) << 23); }

// Over all of float32. The power of two is applied in halves, so that it can overflow and underflow.
DG_INLINE Float exponential(Float x) {
    x = lesser(larger(x, splat(-105.0f)), splat(89.0f));
    const Float rounded = x * 1.4426950409f + kRounder, half = x * 0.7213475204f + kRounder;
    return exponential_fraction(x, rounded) * power_of_two(half) * power_of_two((rounded - half) + kRounder);
}

// The faster form for activations, which holds its argument within kBound.
constexpr float kBound = 80.0f;
DG_INLINE Float bounded_exponential(Float x) {
    x = lesser(larger(x, splat(-kBound)), splat(kBound));
    const Float rounded = x * 1.4426950409f + kRounder;
    return exponential_fraction(x, rounded) * power_of_two(rounded);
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

DG_INLINE Float sigmoid(Float x) { return 1.0f / (1.0f + exponential(-x)); }

DG_INLINE Float times_sigmoid(Float factor, Float x) {
    return quotient(x < -kBound ? Float{} : factor, 1.0f + bounded_exponential(-x));
}

// Abramowitz and Stegun, 26.2.17.
DG_INLINE Float normal_cdf(Float x) {
    const Float size = lesser(magnitude(x), splat(12.0f)), t = quotient(splat(1.0f), 1.0f + 0.2316419f * size);
    const Float q = t * t, high = (1.781477937f - t * 1.821255978f) + q * 1.330274429f;
    const Float series = (0.319381530f - t * 0.356563782f) + q * high;
    const Float tail = size >= 12.0f ? Float{} : bounded_exponential(-0.5f * size * size) * (0.3989422804f * t * series);
    return x > 0.0f ? 1.0f - tail : tail;
}

DG_INLINE Float softplus(Float x) {
    const Float small = exponential(-magnitude(x));
    return larger(x, Float{}) + log_ratio(quotient(small, 2.0f + small));
}

DG_INLINE Float mish(Float x) {
    const Float e = bounded_exponential(lesser(x, splat(20.0f))), n = e * (e + 2.0f);
    return (x < -kBound ? Float{} : x) * quotient(n, n + 2.0f);
}

}  // namespace
