// Functions of one or two operands, at one cell.
#pragma once

#include "../functions.h"
#include "../product.h"
#include "panel.h"

namespace {

// `function` changes an array of vectors in place.
template <class Function>
DG_INLINE void map_with(const DgOp op, Panel panel, int64_t cell, Function function) {
    float* const target = panel.output(op, cell);
    const auto map_rows = [&](int64_t first, auto size) {
        constexpr int kCount = 2 * decltype(size)::value;
        Float values[kCount];
        DG_UNROLL
        for (int k = 0; k < kCount; ++k) values[k] = panel.read(op.source[first + k / 2], cell, k % 2);
        function(values);
        DG_UNROLL
        for (int k = 0; k < kCount; ++k) store(target + first * kPanel + k * kWidth, values[k]);
    };
    for (int64_t first = 0; first + 1 < op.outputs; first += 2) map_rows(first, Constant<2>());
    if (op.outputs % 2) map_rows(op.outputs - 1, Constant<1>());
}

DG_FLATTEN void map(const DgOp& op, Panel panel, int64_t cell) {
    const auto with = [&](auto function) { map_with(op, panel, cell, function); };
    switch (op.function) {
        case DG_COPY: return with([](auto&) {});
        case DG_EXP: return with([](auto& x) { exponential(x); });
        case DG_LOG: return with([](auto& x) { apply(x, [](Float v) { return logarithm(v); }); });
        case DG_SQRT: return with([](auto& x) { apply(x, [](Float v) { return Lanes::root(v); }); });
        case DG_SIN: return with([](auto& x) { apply(x, [](Float v) { return sine(v); }); });
        case DG_SIGMOID: return with([](auto& x) { sigmoid(x); });
        case DG_SILU: return with([](auto& x) { gated(x, [](Float v) { return v; }); });
        case DG_SOFTPLUS: return with([](auto& x) { softplus(x); });
        case DG_MISH: return with([](auto& x) { mish(x); });
        case DG_NORMAL_CDF: return with([](auto& x) { through_normal_cdf(x, [](Float, Float p) { return p; }); });
        case DG_GELU: return with([](auto& x) { through_normal_cdf(x, [](Float v, Float p) { return v * p; }); });
        case DG_ELU: return with([alpha = op.constant](auto& x) { elu(x, alpha); });
        case DG_GELU_TANH:
            return with([](auto& x) { gated(x, [](Float v) { return v * (1.5957691216f + 0.0713548163f * v * v); }); });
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
