// Functions of one or two operands, at one cell.
#pragma once

#include "../functions.h"
#include "panel.h"

namespace {

template <int Rows, class Function>
DG_INLINE void map_rows(const DgOp& op, int64_t first, Panel panel, int64_t cell, Function function) {
    Float values[2 * Rows];
    DG_UNROLL
    for (int k = 0; k < 2 * Rows; ++k) values[k] = function(panel.read(op.source[first + k / 2], cell, k % 2));
    DG_UNROLL
    for (int k = 0; k < 2 * Rows; ++k) store(panel.output(op, cell) + first * kPanel + k * kWidth, values[k]);
}

// An activation is a long chain of dependent operations. With no store between them, several can be interleaved.
template <class Function>
DG_INLINE void map_with(const DgOp op, Panel panel, int64_t cell, Function function) {
    for (int64_t i = 0; i + 1 < op.outputs; i += 2) map_rows<2>(op, i, panel, cell, function);
    if (op.outputs % 2) map_rows<1>(op, op.outputs - 1, panel, cell, function);
}

void map(const DgOp& op, Panel panel, int64_t cell) {
    switch (op.function) {
        case DG_COPY: return map_with(op, panel, cell, [](Float x) { return x; });
        case DG_EXP: return map_with(op, panel, cell, [](Float x) { return exponential(x); });
        case DG_LOG: return map_with(op, panel, cell, [](Float x) { return logarithm(x); });
        case DG_SQRT: return map_with(op, panel, cell, [](Float x) { return Lanes::root(x); });
        case DG_SIN: return map_with(op, panel, cell, [](Float x) { return sine(x); });
        case DG_SIGMOID: return map_with(op, panel, cell, [](Float x) { return sigmoid(x); });
        case DG_SILU: return map_with(op, panel, cell, [](Float x) { return times_sigmoid(x, x); });
        case DG_SOFTPLUS: return map_with(op, panel, cell, [](Float x) { return softplus(x); });
        case DG_MISH: return map_with(op, panel, cell, [](Float x) { return mish(x); });
        case DG_NORMAL_CDF: return map_with(op, panel, cell, [](Float x) { return normal_cdf(x); });
        case DG_GELU: return map_with(op, panel, cell, [](Float x) { return x * normal_cdf(x); });
        case DG_ELU:
            return map_with(op, panel, cell, [alpha = op.constant](Float x) {
                return x > 0.0f ? x : alpha * bounded_exponential(x) - alpha;
            });
        case DG_GELU_TANH:
            return map_with(op, panel, cell, [](Float x) {
                return times_sigmoid(x, x * (1.5957691216f + 0.0713548163f * x * x));
            });
    }
}

// The first half of the operands with the second half.
template <class Function>
DG_INLINE void combine_with(const DgOp op, Panel panel, int64_t cell, Function function) {
    float* target = panel.output(op, cell);
    for (int64_t i = 0; i < op.outputs; ++i, target += kPanel) {
        const DgOperand left = op.source[i], right = op.source[op.outputs + i];
        DG_UNROLL
        for (int v = 0; v < 2; ++v)
            store(target + v * kWidth, function(panel.read(left, cell, v), panel.read(right, cell, v)));
    }
}

void combine(const DgOp& op, Panel panel, int64_t cell) {
    switch (op.function) {
        case DG_ADD: return combine_with(op, panel, cell, [](Float a, Float b) { return a + b; });
        case DG_MULTIPLY: return combine_with(op, panel, cell, [](Float a, Float b) { return a * b; });
        case DG_DIVIDE: return combine_with(op, panel, cell, [](Float a, Float b) { return a / b; });
        case DG_LARGER: return combine_with(op, panel, cell, [](Float a, Float b) { return larger(a, b); });
        case DG_SMALLER: return combine_with(op, panel, cell, [](Float a, Float b) { return lesser(a, b); });
    }
}

}  // namespace
