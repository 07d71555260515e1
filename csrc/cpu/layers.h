// The layers of the built-in table models, on one panel of trajectories. The workspace is
// (feature, kPanel) with a trajectory in each lane, so norms and activations need no shuffles.
#pragma once

#include "product.h"

namespace {

DG_INLINE void write_row(const DgOp& op, float* to, Float value) {
    store(to, op.accumulate ? load(to) + value : value);
}

template <int Rows>
void linear_block(const DgOp& op, int64_t first, const float* source, float* target) {
    Float sums[Rows][2];
    DG_UNROLL
    for (int r = 0; r < Rows; ++r) sums[r][0] = sums[r][1] = splat(op.bias[first + r]);
    // Weights are (inputs, outputs) within each block of rows: see pack_linear.
    multiply_panel(sums, op.weight + first * op.inputs, 1, Rows, source, op.inputs);
    DG_UNROLL
    for (int r = 0; r < Rows; ++r) {
        write_row(op, target + (first + r) * kPanel, sums[r][0]);
        write_row(op, target + (first + r) * kPanel + kWidth, sums[r][1]);
    }
}

void linear(const DgOp& op, const float* source, float* target) {
    for_row_blocks<kLinearRows>(op.outputs, [&](int64_t first, auto size) {
        linear_block<decltype(size)::value>(op, first, source, target);
    });
}

// Reorders (outputs, inputs) weights so that a linear layer reads them in one sequential stream.
void pack_linear(const float* weight, int64_t outputs, int64_t inputs, float* packed) {
    for_row_blocks<kLinearRows>(outputs, [&](int64_t first, auto size) {
        for (int64_t k = 0; k < inputs; ++k)
            for (int64_t r = 0; r < decltype(size)::value; ++r) *packed++ = weight[(first + r) * inputs + k];
    });
}

// LayerNorm, then LeakyReLU with slope op.constant.
void norm(const DgOp& op, const float* source, float* target) {
    const int64_t rows = op.inputs;
    Float mean[2] = {}, spread[2] = {};
    for (int64_t i = 0; i < rows; ++i)
        for (int v = 0; v < 2; ++v) mean[v] += load(source + i * kPanel + v * kWidth);
    for (int v = 0; v < 2; ++v) mean[v] *= 1.0f / float(rows);
    for (int64_t i = 0; i < rows; ++i) {
        for (int v = 0; v < 2; ++v) {
            const Float centred = load(source + i * kPanel + v * kWidth) - mean[v];
            spread[v] += centred * centred;
        }
    }
    for (int v = 0; v < 2; ++v) spread[v] = 1.0f / Lanes::root(spread[v] * (1.0f / float(rows)) + 1e-5f);
    const float slope = op.constant, *gain = op.weight, *bias = op.bias;
    for (int64_t i = 0; i < rows; ++i) {
        for (int v = 0; v < 2; ++v) {
            const Float value = (load(source + i * kPanel + v * kWidth) - mean[v]) * spread[v] * gain[i] + bias[i];
            const Float leak = value * slope;
            store(target + i * kPanel + v * kWidth, value > leak ? value : leak);
        }
    }
}

DG_INLINE Float exponential(Float x) {
    x = x > -80.0f ? x : splat(-80.0f);
    x = x < 80.0f ? x : splat(80.0f);
    // Adding 1.5 * 2^23 rounds to an integer, and leaves that integer in the low bits.
    const Float rounded = x * 1.4426950409f + 12582912.0f;
    const Float r = x - (rounded - 12582912.0f) * 0.6931471806f;
    const Float series =
        1.0f + r * (1.0f + r * (0.5f + r * (1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720))))));
    return Lanes::as_float(Lanes::as_bits(series) + (Lanes::as_bits(rounded) << 23));
}

// The first half of the rows times SiLU of the second half.
void gate(const DgOp& op, const float* source, float* target) {
    const int64_t half = int64_t(op.outputs) * kPanel;
    for (int64_t at = 0; at < half; at += kWidth) {
        const Float opening = load(source + half + at);
        store(target + at, load(source + at) * opening / (1.0f + exponential(-opening)));
    }
}

// op.index, if not null, names each target row's source row.
void affine(const DgOp& op, const float* source, float* target) {
    for (int64_t i = 0; i < op.outputs; ++i) {
        const float* from = source + (op.index ? op.index[i] : i) * kPanel;
        for (int64_t lane = 0; lane < kPanel; lane += kWidth)
            write_row(op, target + i * kPanel + lane, load(from + lane) * op.weight[i] + op.bias[i]);
    }
}

// These match diffgraph_fast/models/basis.py.
constexpr int kBasis = 4, kUnaryPowers = 8;

// The gradient of a sparse pairwise energy. op.index holds 2 dim + 1 starts, then each block's neighbour.
// Each variable has two runs of blocks: whole ones, and those that are zero but for their linear term.
// op.weight holds the (kBasis, kBasis) blocks, and op.bias each variable's 2 + kUnaryPowers terms.
// The kBasis dim rows after the target's hold the basis functions.
void pairwise(const DgOp& op, const float* source, float* target) {
    const int64_t dim = op.outputs;
    const int32_t *starts = op.index, *neighbours = op.index + 2 * dim + 1;
    const float knee2 = op.constant * op.constant;
    float* basis = target + dim * kPanel;
    for (int64_t i = 0; i < dim; ++i) {
        for (int64_t lane = 0; lane < kPanel; lane += kWidth) {
            const Float x = load(source + i * kPanel + lane);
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
            const Float x = load(source + at), inverse = load(target + at), t = x * inverse;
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

void run_op(const DgOp& op, float* workspace) {
    const float* source = workspace + int64_t(op.source) * kPanel;
    float* target = workspace + int64_t(op.target) * kPanel;
    switch (op.kind) {
        case DG_OP_LINEAR: return linear(op, source, target);
        case DG_OP_NORM: return norm(op, source, target);
        case DG_OP_GATE: return gate(op, source, target);
        case DG_OP_AFFINE: return affine(op, source, target);
        case DG_OP_PAIRWISE: return pairwise(op, source, target);
    }
}

}  // namespace
