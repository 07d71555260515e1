// The layers of a traced model, on one panel of trajectories. The workspace is
// (feature, kPanel) with a trajectory in each lane, so norms and activations need no shuffles.
#pragma once

#include "functions.h"
#include "product.h"

namespace {

// A panel's workspace.
struct Panel {
    float* rows;
    DG_INLINE float* row(int64_t number) const { return rows + number * kPanel; }
    DG_INLINE Float read(const DgOperand& from, int v) const {
        return load(row(from.row) + v * kWidth) * from.scale + from.shift;
    }
};

template <int Rows>
void linear_block(const DgOp& op, int64_t first, Panel panel) {
    Float sums[Rows][2] = {};
    // Weights are (inputs, outputs) within each block of rows, and the inputs are consecutive rows.
    multiply_panel(sums, op.weight + first * op.inputs, 1, Rows, panel.row(op.source[0].row), op.inputs);
    float* target = panel.row(op.target + first);
    DG_UNROLL
    for (int r = 0; r < Rows; ++r) {
        store(target + r * kPanel, sums[r][0]);
        store(target + r * kPanel + kWidth, sums[r][1]);
    }
}

// Each block of weights serves all of the panels before the next is fetched.
void linear(const DgOp& op, float* begin, float* end, int64_t stride) {
    for_row_blocks<kLinearRows>(op.outputs, [&](int64_t first, auto size) {
        for (float* rows = begin; rows < end; rows += stride) linear_block<decltype(size)::value>(op, first, {rows});
    });
}

// Reorders (outputs, inputs) weights so that a linear layer reads them in one sequential stream.
void pack_linear(const float* weight, int64_t outputs, int64_t inputs, float* packed) {
    for_row_blocks<kLinearRows>(outputs, [&](int64_t first, auto size) {
        for (int64_t k = 0; k < inputs; ++k)
            for (int64_t r = 0; r < decltype(size)::value; ++r) *packed++ = weight[(first + r) * inputs + k];
    });
}

template <int Rows, class Function>
DG_INLINE void map_rows(const DgOp& op, int64_t first, Panel panel, Function function) {
    Float values[2 * Rows];
    DG_UNROLL
    for (int k = 0; k < 2 * Rows; ++k) values[k] = function(panel.read(op.source[first + k / 2], k % 2));
    DG_UNROLL
    for (int k = 0; k < 2 * Rows; ++k) store(panel.row(op.target + first) + k * kWidth, values[k]);
}

// An activation is a long chain of dependent operations. With no store between them, several can be interleaved.
template <class Function>
DG_INLINE void map_with(const DgOp op, Panel panel, Function function) {
    for (int64_t i = 0; i + 1 < op.outputs; i += 2) map_rows<2>(op, i, panel, function);
    if (op.outputs % 2) map_rows<1>(op, op.outputs - 1, panel, function);
}

void map(const DgOp& op, Panel panel) {
    switch (op.function) {
        case DG_COPY: return map_with(op, panel, [](Float x) { return x; });
        case DG_EXP: return map_with(op, panel, [](Float x) { return exponential(x); });
        case DG_LOG: return map_with(op, panel, [](Float x) { return logarithm(x); });
        case DG_SQRT: return map_with(op, panel, [](Float x) { return Lanes::root(x); });
        case DG_SIN: return map_with(op, panel, [](Float x) { return sine(x); });
        case DG_SIGMOID: return map_with(op, panel, [](Float x) { return sigmoid(x); });
        case DG_SILU: return map_with(op, panel, [](Float x) { return times_sigmoid(x, x); });
        case DG_SOFTPLUS: return map_with(op, panel, [](Float x) { return softplus(x); });
        case DG_MISH: return map_with(op, panel, [](Float x) { return mish(x); });
        case DG_NORMAL_CDF: return map_with(op, panel, [](Float x) { return normal_cdf(x); });
        case DG_GELU: return map_with(op, panel, [](Float x) { return x * normal_cdf(x); });
        case DG_ELU:
            return map_with(op, panel, [alpha = op.constant](Float x) { return x > 0.0f ? x : alpha * bounded_exponential(x) - alpha; });
        case DG_GELU_TANH:
            return map_with(op, panel, [](Float x) { return times_sigmoid(x, x * (1.5957691216f + 0.0713548163f * x * x)); });
    }
}

// The first half of the operands with the second half.
template <class Function>
DG_INLINE void combine_with(const DgOp op, Panel panel, Function function) {
    for (int64_t i = 0; i < op.outputs; ++i) {
        const DgOperand left = op.source[i], right = op.source[op.outputs + i];
        DG_UNROLL
        for (int v = 0; v < 2; ++v)
            store(panel.row(op.target + i) + v * kWidth, function(panel.read(left, v), panel.read(right, v)));
    }
}

void combine(const DgOp& op, Panel panel) {
    switch (op.function) {
        case DG_ADD: return combine_with(op, panel, [](Float a, Float b) { return a + b; });
        case DG_MULTIPLY: return combine_with(op, panel, [](Float a, Float b) { return a * b; });
        case DG_DIVIDE: return combine_with(op, panel, [](Float a, Float b) { return a / b; });
        case DG_LARGER: return combine_with(op, panel, [](Float a, Float b) { return larger(a, b); });
        case DG_SMALLER: return combine_with(op, panel, [](Float a, Float b) { return lesser(a, b); });
    }
}

void sum(const DgOp op, Panel panel) {
    for (int64_t i = 0; i < op.outputs; ++i) {
        Float total[2] = {};
        for (int64_t k = i * op.group; k < (i + 1) * op.group; ++k)
            for (int v = 0; v < 2; ++v) total[v] += panel.read(op.source[k], v);
        for (int v = 0; v < 2; ++v) store(panel.row(op.target + i) + v * kWidth, total[v]);
    }
}

// Scales each group of operands, centred or not, to a mean square of 1. op.constant is added to that square.
void norm(const DgOp op, Panel panel) {
    const float share = 1.0f / float(op.group);
    for (int64_t first = 0; first < op.outputs; first += op.group) {
        const DgOperand* from = op.source + first;
        float* target = panel.row(op.target + first);
        // Sums of differences from the first operand give the variance in one pass, and lose little to rounding.
        Float origin[2] = {}, mean[2] = {}, power[2] = {};
        for (int v = 0; op.function == DG_CENTRED && v < 2; ++v) origin[v] = panel.read(from[0], v);
        for (int64_t i = 0; i < op.group; ++i) {
            const DgOperand own = from[i];
            for (int v = 0; v < 2; ++v) {
                const Float value = panel.read(own, v) - origin[v];
                store(target + i * kPanel + v * kWidth, value);
                mean[v] += value;
                power[v] += value * value;
            }
        }
        Float factor[2], shift[2];
        for (int v = 0; v < 2; ++v) {
            mean[v] *= op.function == DG_CENTRED ? share : 0.0f;
            factor[v] = 1.0f / Lanes::root(larger(power[v] * share - mean[v] * mean[v], Float{}) + op.constant);
            shift[v] = mean[v] * factor[v];
        }
        for (float* at = target; at < target + op.group * kPanel; at += kPanel)
            for (int v = 0; v < 2; ++v) store(at + v * kWidth, load(at + v * kWidth) * factor[v] - shift[v]);
    }
}

// These match diffgraph_fast/models/basis.py.
constexpr int kBasis = 4, kUnaryPowers = 8;

// The gradient of a sparse pairwise energy. op.index holds 2 dim + 1 starts, then each block's neighbour.
// Each variable has two runs of blocks: whole ones, and those that are zero but for their linear term.
// op.weight holds the (kBasis, kBasis) blocks, and op.bias each variable's 2 + kUnaryPowers terms.
// The kBasis dim rows after the target's hold the basis functions.
void pairwise(const DgOp op, Panel panel) {
    float* target = panel.row(op.target);
    const int64_t dim = op.outputs;
    const int32_t *starts = op.index, *neighbours = op.index + 2 * dim + 1;
    const float knee2 = op.constant * op.constant;
    float* basis = target + dim * kPanel;
    for (int64_t i = 0; i < dim; ++i) {
        for (int64_t lane = 0; lane < kPanel; lane += kWidth) {
            const Float x = panel.read(op.source[i], int(lane / kWidth));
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

// Beyond this many weights, a matrix costs more to fetch than its panels do.
constexpr int64_t kLargeMatrix = 1 << 16;

void run_op(const DgOp& op, float* rows) {
    switch (op.kind) {
        case DG_OP_LINEAR: return linear(op, rows, rows + 1, 1);
        case DG_OP_MAP: return map(op, {rows});
        case DG_OP_COMBINE: return combine(op, {rows});
        case DG_OP_SUM: return sum(op, {rows});
        case DG_OP_NORM: return norm(op, {rows});
        case DG_OP_PAIRWISE: return pairwise(op, {rows});
    }
}

// The panels take turns at each matrix. A panel goes straight on through the layers that follow it, while its
// rows are still in the first cache.
void run_program(const DgProgram& program, float* begin, float* end, int64_t stride) {
    for (const DgOp *op = program.ops, *const stop = op + program.n_ops; op < stop;) {
        const DgOp* next = op + 1;
        while (next < stop && next->kind != DG_OP_LINEAR) ++next;
        if (op->kind == DG_OP_LINEAR && int64_t(op->inputs) * op->outputs > kLargeMatrix) linear(*op++, begin, end, stride);
        for (float* rows = begin; rows < end; rows += stride)
            for (const DgOp* own = op; own < next; ++own) run_op(*own, rows);
        op = next;
    }
}

}  // namespace
