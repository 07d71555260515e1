// SIMD vectors of DG_WIDTH floats. Compilers without GNU vector types get scalars.
#pragma once

#include "../shared/philox.h"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace {

#if defined(__GNUC__) && DG_WIDTH > 1
struct Lanes {
    static constexpr int kWidth = DG_WIDTH;
    typedef float Float __attribute__((vector_size(4 * DG_WIDTH)));
    typedef uint32_t Bits __attribute__((vector_size(4 * DG_WIDTH)));
    typedef int32_t Signed __attribute__((vector_size(4 * DG_WIDTH)));
    typedef uint64_t Wide __attribute__((vector_size(4 * DG_WIDTH)));

    // The full products of the low halves of each 64-bit lane.
    DG_INLINE static Wide multiply_low(Wide value, uint32_t factor) {
#if defined(__AVX512F__) && DG_WIDTH == 16
        return Wide(_mm512_maskz_mul_epu32(0xFF, __m512i(value), _mm512_set1_epi64(factor)));
#elif defined(__AVX2__) && DG_WIDTH == 8
        return Wide(_mm256_mul_epu32(__m256i(value), _mm256_set1_epi64x(factor)));
#elif defined(__SSE2__) && DG_WIDTH == 4
        return Wide(_mm_mul_epu32(__m128i(value), _mm_set1_epi64x(factor)));
#else
        return (value & 0xFFFFFFFFu) * factor;
#endif
    }
    // The low half of each 64-bit lane from `low`, and the high half from `high`.
    DG_INLINE static Bits join(Wide low, Wide high) {
#if defined(__AVX2__) && DG_WIDTH == 8
        return Bits(_mm256_blend_epi32(__m256i(low), __m256i(high), 0xAA));
#else
        return Bits((low & 0xFFFFFFFFu) | (high & 0xFFFFFFFF00000000u));
#endif
    }
    DG_INLINE static void multiply(Bits value, uint32_t factor, Bits& high, Bits& low) {
        const Wide even = multiply_low(Wide(value), factor), odd = multiply_low(Wide(value) >> 32, factor);
        high = join(even >> 32, odd);
        low = join(even, odd << 32);
    }
    DG_INLINE static Float as_float(Bits bits) { return Float(bits); }
    DG_INLINE static Bits as_bits(Float value) { return Bits(value); }
    DG_INLINE static Float from_signed(Bits bits) { return __builtin_convertvector(Signed(bits), Float); }
    DG_INLINE static Float root(Float value) {
#if defined(__AVX512F__) && DG_WIDTH == 16
        return _mm512_maskz_sqrt_ps(0xFFFF, value);
#elif defined(__AVX2__) && DG_WIDTH == 8
        return _mm256_sqrt_ps(value);
#elif defined(__SSE2__) && DG_WIDTH == 4
        return _mm_sqrt_ps(value);
#else
        for (int lane = 0; lane < kWidth; ++lane) value[lane] = sqrtf(value[lane]);
        return value;
#endif
    }
};
#else
typedef ScalarLanes Lanes;
#endif

typedef Lanes::Float Float;
typedef Lanes::Bits Bits;
constexpr int kWidth = Lanes::kWidth;
// Matrix kernels work on panels two vectors wide: 6 rows of them fill 12 of AVX2's 16 registers.
constexpr int kPanel = 2 * kWidth;

template <class Vector, class Element>
DG_INLINE Vector load_as(const Element* from) {
    Vector value;
    memcpy(&value, from, sizeof value);
    return value;
}
DG_INLINE Float load(const float* from) { return load_as<Float>(from); }
DG_INLINE void store(float* to, Float value) { memcpy(to, &value, sizeof value); }
// Asks for `count` floats ahead of their use, where the processor would not foresee it.
DG_INLINE void prefetch([[maybe_unused]] const float* from, [[maybe_unused]] int64_t count) {
#if defined(__GNUC__)
    for (int64_t at = 0; at < count; at += 16) __builtin_prefetch(from + at);
#endif
}
// Subtracting zero, unlike adding it, is an identity that the compiler may drop.
DG_INLINE Float splat(float value) { return value - Float{}; }
DG_INLINE Float inverse_root(Float value) {
#if defined(__AVX512F__) && DG_WIDTH == 16
    // One Newton step from 14 bits, at a fifth of the cost of a root and a division.
    const Float guess = _mm512_maskz_rsqrt14_ps(0xFFFF, value);
    return guess + guess * (0.5f - 0.5f * value * guess * guess);
#else
    return 1.0f / Lanes::root(value);
#endif
}
// For a finite `value` other than zero.
DG_INLINE Float quotient(Float top, Float value) {
#if defined(__AVX512F__) && DG_WIDTH == 16
    const Float guess = _mm512_maskz_rcp14_ps(0xFFFF, value);
    return top * (guess + guess * (1.0f - value * guess));
#else
    return top / value;
#endif
}
DG_INLINE float lane_sum(Float value) {
#if defined(__GNUC__) && DG_WIDTH >= 4
    typedef float Four __attribute__((vector_size(16)));
    Four parts[kWidth / 4];
    memcpy(parts, &value, sizeof value);
    DG_UNROLL
    for (int part = 1; part < kWidth / 4; ++part) parts[0] += parts[part];
    return (parts[0][0] + parts[0][2]) + (parts[0][1] + parts[0][3]);
#else
    return value;
#endif
}
DG_INLINE Bits lane_numbers() {
    static const uint32_t numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load_as<Bits>(numbers);
}

DG_INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
DG_INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

}  // namespace
