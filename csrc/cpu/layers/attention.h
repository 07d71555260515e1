// softmax(queries keys') values for op.group heads, a block of scores at a time (Milakov and Gimelshein, 2018).
// There is a query for each output cell, and op.taps keys. The operands are those of the queries and the keys,
// whose cells they are, and then those of the values, whose cells are the keys.
#pragma once

#include "batched.h"

namespace {

constexpr int kStrip = 2 * kTileRows;  // the vectors of a strip of queries

// Turns a strip's scores into weights relative to its highest score so far, and rescales what earlier keys gave.
// `state` holds that score and the sum of the weights, and `sums` the weighted values.
DG_FLATTEN void weigh(float* scores, int64_t keys, float* state, float* sums, int64_t columns) {
    constexpr int64_t kLine = kStrip * kWidth;
    Float highest[kStrip], total[kStrip], shrink[kStrip];
    const auto relative = [&](const float* from, Float (&weights)[kStrip]) {
        DG_UNROLL
        for (int k = 0; k < kStrip; ++k) weights[k] = load(from + k * kWidth) - highest[k];
        // Weights that cannot matter become zero, since their products could be subnormal and slow.
        through_exponential<kBounded>(weights, [](Float v) { return v; },
                                      [](Float v, Float e) { return v < -60.0f ? Float{} : e; });
    };
    DG_UNROLL
    for (int k = 0; k < kStrip; ++k) highest[k] = load(state + k * kWidth);
    for (const float* at = scores; at < scores + keys * kLine; at += kLine) {
        DG_UNROLL
        for (int k = 0; k < kStrip; ++k) highest[k] = larger(highest[k], load(at + k * kWidth));
    }
    relative(state, shrink);
    for (int64_t k = 0; k < columns * kStrip; ++k) store(sums + k * kWidth, load(sums + k * kWidth) * shrink[k % kStrip]);
    DG_UNROLL
    for (int k = 0; k < kStrip; ++k) total[k] = Float{};
    for (float* at = scores; at < scores + keys * kLine; at += kLine) {
        Float weights[kStrip];
        relative(at, weights);
        DG_UNROLL
        for (int k = 0; k < kStrip; ++k) store(at + k * kWidth, weights[k]), total[k] += weights[k];
    }
    DG_UNROLL
    for (int k = 0; k < kStrip; ++k) {
        store(state + k * kWidth, highest[k]);
        store(state + kLine + k * kWidth, load(state + kLine + k * kWidth) * shrink[k] + total[k]);
    }
}

// The scratch holds a block of queries with their scores, sums and state, and then a head's keys and values.
void attention(const DgOp op, Panel panel, Followers followers) {
    const int64_t columns = op.outputs / op.group, depth = (op.inputs / op.group - columns) / 2;
    const int64_t padded = ceil_div(columns, kTileColumns) * kTileColumns, block = kPackedRows * kPanel;
    float *const queries = panel.row(op.scratch), *const scores = queries + depth * block;
    float *const sums = scores + kTerms * block, *const states = sums + columns * block;
    float *const values = states + 2 * block, *const keys = values + op.taps * padded * kPanel;
    const auto in_strips = [](int64_t length) { return Strides{length * kTileRows * kPanel, kPanel, kTileRows * kPanel}; };
    for (int64_t head = 0; head < op.group; ++head) {
        Factor{op.source + (op.group + head) * depth, false}.pack<kTileColumns>(panel, 0, op.taps, 0, depth, keys);
        for (int64_t key = 0; key < op.taps; key += kTerms)
            Factor{op.source + 2 * op.group * depth + head * columns, true}.pack<kTileColumns>(
                panel, 0, columns, key, smaller(kTerms, op.taps - key), values + key * padded * kPanel);
        for (int64_t first = 0; first < op.cells; first += kPackedRows) {
            const int64_t rows = smaller(kPackedRows, op.cells - first), whole = ceil_div(rows, kTileRows) * kTileRows;
            Factor{op.source + head * depth, false}.pack<kTileRows>(panel, first, rows, 0, depth, queries);
            memset(sums, 0, size_t(whole * columns * kPanel) * sizeof(float));
            for (int64_t k = 0; k < 4 * whole; ++k) store(states + k * kWidth, splat(k / kStrip % 2 ? 0.0f : -INFINITY));
            for (int64_t key = 0; key < op.taps; key += kTerms) {
                const int64_t count = smaller(kTerms, op.taps - key);
                multiply_packed<false>(queries, keys + key * depth * kPanel, whole, count, depth, scores, in_strips(count));
                for (int64_t r = 0; r < whole; r += kTileRows)
                    weigh(scores + r * count * kPanel, count, states + 2 * r * kPanel, sums + r * columns * kPanel, columns);
                multiply_packed<true>(scores, values + key * padded * kPanel, whole, columns, count, sums, in_strips(columns));
            }
            for (int64_t k = 0; k < 2 * rows; ++k) {
                const int64_t strip = k / kStrip, at = k % kStrip;
                const Float inverse = 1.0f / load(states + ((2 * strip + 1) * kStrip + at) * kWidth);
                float* const to = panel.output(op, first + k / 2) + head * columns * kPanel + k % 2 * kWidth;
                for (int64_t c = 0; c < columns; ++c)
                    store(to + c * kPanel, load(sums + ((strip * columns + c) * kStrip + at) * kWidth) * inverse);
            }
        }
    }
    followers.run(panel, 0, op.cells);
}

}  // namespace
