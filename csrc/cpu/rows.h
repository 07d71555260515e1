// Batches of small products of long rows, left right'. BLAS would first copy and turn both, at more than
// the cost of the product.
#pragma once

#include "lanes.h"
#include "tasks.h"

namespace {

// A tile's sums and one vector of each of its rows fill the registers.
constexpr int kLeftRows = kWidth == 16 ? 4 : 3, kRightRows = 4;
constexpr int64_t kTaskRows = 24;

DG_INLINE void dot_tile(const float* const (&left)[kLeftRows], const float* const (&right)[kRightRows], int64_t length,
                        float (&dots)[kLeftRows][kRightRows]) {
    Float sums[kLeftRows][kRightRows] = {};
    int64_t k = 0;
    for (; k + kWidth <= length; k += kWidth) {
        Float own[kLeftRows];
        DG_UNROLL
        for (int a = 0; a < kLeftRows; ++a) own[a] = load(left[a] + k);
        DG_UNROLL
        for (int b = 0; b < kRightRows; ++b) {
            const Float other = load(right[b] + k);
            DG_UNROLL
            for (int a = 0; a < kLeftRows; ++a) sums[a][b] += own[a] * other;
        }
    }
    DG_UNROLL
    for (int a = 0; a < kLeftRows; ++a) {
        DG_UNROLL
        for (int b = 0; b < kRightRows; ++b) dots[a][b] = lane_sum(sums[a][b]);
    }
    for (; k < length; ++k)
        for (int a = 0; a < kLeftRows; ++a)
            for (int b = 0; b < kRightRows; ++b) dots[a][b] += left[a][k] * right[b][k];
}

Workload plan_row_products(const RowsJob& job) { return {job.batch * ceil_div(job.left_rows, kTaskRows), 0}; }

void run_row_products(const RowsJob& job, int64_t task, void*) {
    const int64_t blocks = ceil_div(job.left_rows, kTaskRows), item = task / blocks, first = task % blocks * kTaskRows;
    const int64_t last = smaller(first + kTaskRows, job.left_rows), length = job.length, width = job.right_rows;
    const bool symmetric = job.left == job.right && job.left_rows == width;
    const float *lefts = job.left + item * job.left_rows * length, *rights = job.right + item * width * length;
    float* out = job.out + item * job.left_rows * width;
    for (int64_t i = first; i < last; i += kLeftRows) {
        // A tile that hangs over the edge repeats the last row.
        const float *left[kLeftRows], *right[kRightRows];
        for (int a = 0; a < kLeftRows; ++a) left[a] = lefts + smaller(i + a, last - 1) * length;
        for (int64_t j = 0; j < (symmetric ? smaller(i + kLeftRows, last) : width); j += kRightRows) {
            for (int b = 0; b < kRightRows; ++b) right[b] = rights + smaller(j + b, width - 1) * length;
            float dots[kLeftRows][kRightRows];
            dot_tile(left, right, length, dots);
            for (int64_t a = i; a < smaller(i + kLeftRows, last); ++a) {
                for (int64_t b = j; b < smaller(j + kRightRows, symmetric ? a + 1 : width); ++b) {
                    out[a * width + b] = dots[a - i][b - j];
                    if (symmetric) out[b * width + a] = dots[a - i][b - j];
                }
            }
        }
    }
}

}  // namespace
