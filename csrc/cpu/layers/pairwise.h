// The layer of the built-in model for tables.
#pragma once

#include "../product.h"
#include "panel.h"

namespace {

// These match diffgraph_fast/models/basis.py.
constexpr int kBasis = 4, kUnaryPowers = 8;

// The gradient of a sparse pairwise energy. op.index holds 2 dim + 1 starts, then each block's neighbour.
// Each variable has two runs of blocks: whole ones, and those that are zero but for their linear term.
// op.weight holds the (kBasis, kBasis) blocks, and op.bias each variable's 2 + kUnaryPowers terms.
// The scratch holds the basis functions.
void pairwise(const DgOp op, Panel panel) {
    float* target = panel.row(op.target);
    const int64_t dim = op.outputs;
    const int32_t *starts = op.index, *neighbours = op.index + 2 * dim + 1;
    const float knee2 = op.constant * op.constant;
    float* basis = panel.row(op.scratch);
    for (int64_t i = 0; i < dim; ++i) {
        for (int64_t lane = 0; lane < kPanel; lane += kWidth) {
            const Float x = panel.read(op.source[i], 0, int(lane / kWidth));
            const Float inverse = inverse_root(x * x + knee2), t = x * inverse;
            store(target + i * kPanel + lane, inverse);
            float* row = basis + i * kBasis * kPanel + lane;
            store(row, x);
            Float power = t;
            for (int a = 1; a < kBasis; ++a) store(row + a * kPanel, power *= t);
        }
    }
    for (int64_t i = 0; i < dim; ++i) {
        Float field[kBasis][2] = {};
        for (int64_t block = starts[2 * i]; block < starts[2 * i + 1]; ++block)
            multiply_panel(field, op.weight + block * kBasis * kBasis, kBasis, 1,
                           basis + int64_t(neighbours[block]) * kBasis * kPanel, kBasis);
        for (int64_t block = starts[2 * i + 1]; block < starts[2 * i + 2]; ++block) {
            const float* other = basis + int64_t(neighbours[block]) * kBasis * kPanel;
            for (int v = 0; v < 2; ++v) field[0][v] += op.weight[block * kBasis * kBasis] * load(other + v * kWidth);
        }
        const float* unary = op.bias + i * (2 + kUnaryPowers);
        DG_UNROLL
        for (int v = 0; v < 2; ++v) {
            const int64_t at = i * kPanel + v * kWidth;
            const Float x = load(basis + i * kBasis * kPanel + v * kWidth), inverse = load(target + at), t = x * inverse;
            // Horner's rule for the derivative in t, in which t^p has the coefficient of power p.
            Float slope = {};
            DG_UNROLL
            for (int p = kUnaryPowers; p >= 1; --p) {
                Float coefficient = splat(unary[1 + p]);
                if (p >= 2 && p <= kBasis) coefficient += field[p - 1][v];
                slope = slope * t + float(p) * coefficient;
            }
            store(target + at, unary[0] + unary[1] * x + field[0][v] + slope * knee2 * inverse * inverse * inverse);
        }
    }
}

}  // namespace
