// Any convolution, direct. op.index is (cells, taps): the input cell under each tap, or -1 for padding. It stands
// for the stride, dilation and number of axes, and for transposition. The operands are consecutive rows.
#pragma once

#include "linear.h"

namespace {

// `from` is the first of the `depth` input rows of cell 0, and the weights are (taps, depth, Rows).
template <int Rows>
void convolution_block(const DgOp& op, int64_t cell, const float* weight, int64_t depth, const float* from, float* to) {
    const int32_t* under = op.index + cell * op.taps;
    const int64_t stride = op.source[0].step * kPanel;
    Float sums[Rows][2] = {};
    for (int64_t tap = 0; tap < op.taps; ++tap, weight += depth * Rows) {
        if (under[tap] < 0) continue;
        const float* rows = from + under[tap] * stride;
        if (op.function == DG_DEPTHWISE) {
            DG_UNROLL
            for (int k = 0; k < 2 * Rows; ++k) sums[k / 2][k % 2] += weight[k / 2] * load(rows + k * kWidth);
        } else if (Rows >= 4) {
            multiply_panel(sums, weight, 1, Rows, rows, depth);
        } else {
            // So few sums cannot hide the latency of their multiply-adds, unless taps can overlap.
            Float own[Rows][2] = {};
            multiply_panel(own, weight, 1, Rows, rows, depth);
            DG_UNROLL
            for (int k = 0; k < 2 * Rows; ++k) sums[k / 2][k % 2] += own[k / 2][k % 2];
        }
    }
    store_rows(to, sums);
}

// There are op.group matrices. A depthwise convolution has one, in which each row reads its own channel.
void convolution(const DgOp& op, Panel panel, Followers followers) {
    const bool dense = op.function == DG_DENSE;
    const int64_t depth = dense ? op.inputs / op.group : 1, width = op.outputs / op.group;
    const int64_t block = dense ? cells_at_a_time(op) : 1;
    for (int64_t start = 0; start < op.cells; start += block) {
        const int64_t count = smaller(block, op.cells - start);
        for (int64_t group = 0; group < op.group; ++group)
            for_row_blocks<kLinearRows>(width, [&](int64_t first, auto size) {
                const int64_t output = group * width + first;
                const float* from = panel.row(op.source[0].row + (dense ? group * depth : output));
                for (int64_t cell = start; cell < start + count; ++cell)
                    convolution_block<decltype(size)::value>(op, cell, op.weight + output * op.taps * depth, depth,
                                                             from, panel.output(op, cell) + output * kPanel);
            });
        followers.run(panel, start, count);
    }
}

}  // namespace
