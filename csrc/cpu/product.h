// The register-blocked matrix product under both the co-moments and the models' linear layers.
#pragma once

#include "lanes.h"

namespace {

// Rows whose sums, two vectors each, stay in registers: AVX-512 has 32 of those and the others 16.
constexpr int kBlockRows = 6, kLinearRows = kWidth == 16 ? 12 : kBlockRows;

// sums[r] += sum over k of left[r row_stride + k depth_stride] * (row k of `panel`).
template <int Rows, int Vectors>
DG_INLINE void multiply_panel(Float (&sums)[Rows][Vectors], const float* left, int64_t row_stride,
                              int64_t depth_stride, const float* panel, int64_t depth) {
    DG_UNROLL_FOUR
    for (int64_t k = 0; k < depth; ++k, left += depth_stride, panel += kPanel) {
        Float right[Vectors];
        DG_UNROLL
        for (int v = 0; v < Vectors; ++v) right[v] = load(panel + v * kWidth);
        DG_UNROLL
        for (int r = 0; r < Rows; ++r) {
            const Float factor = splat(left[r * row_stride]);
            DG_UNROLL
            for (int v = 0; v < Vectors; ++v) sums[r][v] += factor * right[v];
        }
    }
}

template <int Value>
struct Constant {
    static constexpr int value = Value;
};

template <int Most, class Block>
DG_INLINE void call_with_size(int64_t first, int64_t size, Block& block) {
    if constexpr (Most > 1)
        if (size < Most) return call_with_size<Most - 1>(first, size, block);
    block(first, Constant<Most>());
}

// Calls block(first row, Constant<rows>) over `rows` rows, at `Most` a time. A block of under 4 rows cannot
// hide the latency of its multiply-adds, so the block before it leaves it more.
template <int Most = kBlockRows, class Block>
DG_INLINE void for_row_blocks(int64_t rows, Block block) {
    for (int64_t first = 0; first < rows;) {
        const int64_t left = rows - first;
        const int64_t size = left <= Most ? left : left < Most + 4 ? (left + 1) / 2 : Most;
        call_with_size<Most>(first, size, block);
        first += size;
    }
}

}  // namespace
