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

DG_INLINE Float exponential(Float x) {
    x = lesser(larger(x, splat(-80.0f)), splat(80.0f));
    const Float rounded = x * 1.4426950409f + kRounder;
    const Float r = x - (rounded - kRounder) * 0.6931471806f;
    // Estrin's scheme: the chain of dependent operations, not their number, sets an activation's time.
    const Float q = r * r, high = (1.0f / 24 + r * (1.0f / 120)) + q * (1.0f / 720);
    const Float series = ((1.0f + r) + q * (0.5f + r * (1.0f / 6))) + (q * q) * high;
    return series * Lanes::as_float((Lanes::as_bits(rounded) + 127u) << 23);
}

// 2 atanh(s), for s up to a third.
DG_INLINE Float log_ratio(Float s) {
    const Float q = s * s;
    return 2.0f * s * (1.0f + q * (1.0f / 3 + q * (1.0f / 5 + q * (1.0f / 7 + q * (1.0f / 9 + q * (1.0f / 11))))));
}

DG_INLINE Float logarithm(Float x) {
    const uint32_t root_half = 0x3F3504F3u;
    const Bits shifted = Lanes::as_bits(x) + (0x3F800000u - root_half);
    const Float mantissa = Lanes::as_float((shifted & 0x007FFFFFu) + root_half);
    const Float value = Lanes::from_signed((shifted >> 23) - 127u) * 0.6931471806f +
                        log_ratio((mantissa - 1.0f) / (mantissa + 1.0f));
    return x > 0.0f ? value : x == 0.0f ? splat(-INFINITY) : splat(NAN);
}

DG_INLINE Float sine(Float x) {
    const Float rounded = x * 0.3183098862f + kRounder, turns = rounded - kRounder;
    const Float r = (x - turns * 3.140625f) - turns * 9.676535897e-4f, q = r * r;
    const Float value =
        r + r * q * (-1.0f / 6 + q * (1.0f / 120 + q * (-1.0f / 5040 + q * (1.0f / 362880 - q * (1.0f / 39916800)))));
    return Lanes::as_float(Lanes::as_bits(value) ^ (Lanes::as_bits(rounded) << 31));
}

DG_INLINE Float times_sigmoid(Float factor, Float x) { return quotient(factor, 1.0f + exponential(-x)); }

// Abramowitz and Stegun, 26.2.17.
DG_INLINE Float normal_cdf(Float x) {
    const Float t = quotient(splat(1.0f), 1.0f + 0.2316419f * magnitude(x));
    const Float q = t * t, high = (1.781477937f - t * 1.821255978f) + q * 1.330274429f;
    const Float series = (0.319381530f - t * 0.356563782f) + q * high;
    const Float tail = exponential(-0.5f * x * x) * (0.3989422804f * t * series);
    return x > 0.0f ? 1.0f - tail : tail;
}

DG_INLINE Float softplus(Float x) {
    const Float small = exponential(-magnitude(x));
    return larger(x, Float{}) + log_ratio(quotient(small, 2.0f + small));
}

DG_INLINE Float mish(Float x) {
    const Float e = exponential(lesser(x, splat(20.0f))), n = e * (e + 2.0f);
    return quotient(x * n, n + 2.0f);
}

}  // namespace
