// A matrix times the operands at each cell, which are consecutive rows.
#pragma once

#include "../product.h"
#include "followers.h"

namespace {

// Beyond this many weights, a matrix costs more to fetch than its inputs do.
constexpr int64_t kLargeMatrix = 1 << 16;
// The floats of input that such a matrix serves at a time. They stay in the second cache.
constexpr int64_t kInputBlock = 1 << 15;

// Reorders (outputs, inputs) weights to (inputs, outputs) within each block of rows: one sequential stream.
void pack_linear(const float* weight, int64_t outputs, int64_t inputs, float* packed) {
    for_row_blocks<kLinearRows>(outputs, [&](int64_t first, auto size) {
        for (int64_t k = 0; k < inputs; ++k)
            for (int64_t r = 0; r < decltype(size)::value; ++r) *packed++ = weight[(first + r) * inputs + k];
    });
}

template <int Rows>
void linear_block(const float* weight, int64_t inputs, const float* from, float* to) {
    Float sums[Rows][2] = {};
    multiply_panel(sums, weight, 1, Rows, from, inputs);
    store_rows(to, sums);
}

// Each block of weights serves all `count` runs of rows before the next is fetched.
void multiply_runs(const float* weight, int64_t outputs, int64_t inputs, const float* from, int64_t from_stride,
                   float* to, int64_t to_stride, int64_t count) {
    for_row_blocks<kLinearRows>(outputs, [&](int64_t first, auto size) {
        for (int64_t run = 0; run < count; ++run)
            linear_block<decltype(size)::value>(weight + first * inputs, inputs, from + run * from_stride,
                                                to + run * to_stride + first * kPanel);
    });
}

DG_INLINE int64_t cells_at_a_time(const DgOp& op) {
    const int64_t weights = int64_t(op.inputs) * op.outputs * op.taps / op.group;
    return weights > kLargeMatrix ? ceil_div(kInputBlock, op.inputs * kPanel) : 1;
}

void linear(const DgOp& op, Panel panel, Followers followers) {
    const int64_t block = cells_at_a_time(op);
    for (int64_t cell = 0; cell < op.cells; cell += block) {
        const int64_t count = smaller(block, op.cells - cell);
        multiply_runs(op.weight, op.outputs, op.inputs, panel.input(op.source[0], cell), op.source[0].step * kPanel,
                      panel.output(op, cell), op.outputs * kPanel, count);
        followers.run(panel, cell, count);
    }
}

}  // namespace
