// Scales each op.group consecutive operands, over all cells, to a mean of 0 and a variance of 1.
// op.constant is added to that variance. The scratch holds two rows for each operand.
#pragma once

#include "followers.h"

namespace {

// Welford's update, a block at a time: a plain sum over an image would round away what a probe has to see.
constexpr int64_t kNormCells = 16;

// The mean and the centred sum of squares of each operand's rows, without its scale and shift.
void channel_moments(const DgOp op, Panel panel, float* moments) {
    for (int64_t first = 0; first < op.cells; first += kNormCells) {
        const int64_t count = smaller(kNormCells, op.cells - first);
        const float share = 1.0f / float(first + count);
        for (int64_t i = 0; i < op.inputs; ++i) {
            const float* from = panel.input(op.source[i], first);
            const int64_t stride = op.source[i].step * kPanel;
            float* const own = moments + 2 * i * kPanel;
            Float mean[2], total[2] = {}, power[2] = {};
            for (int v = 0; v < 2; ++v) mean[v] = load((first ? own : from) + v * kWidth);
            for (int64_t cell = 0; cell < count; ++cell, from += stride)
                for (int v = 0; v < 2; ++v) {
                    const Float value = load(from + v * kWidth) - mean[v];
                    total[v] += value;
                    power[v] += value * value;
                }
            for (int v = 0; v < 2; ++v) {
                const Float before = first ? load(own + kPanel + v * kWidth) : Float{};
                store(own + v * kWidth, mean[v] + total[v] * share);
                store(own + kPanel + v * kWidth, before + (power[v] - total[v] * total[v] * share));
            }
        }
    }
}

// Replaces each operand's moments by the factor and the shift that normalise its rows.
void normalising_terms(const DgOp op, float* moments) {
    for (int64_t first = 0; first < op.inputs; first += op.group) {
        const DgOperand* from = op.source + first;
        for (int v = 0; v < 2; ++v) {
            float* const own = moments + 2 * first * kPanel + v * kWidth;
            Float mean = {}, variance = {};
            for (int64_t i = 0; i < op.group; ++i) mean += load(own + 2 * i * kPanel) * from[i].scale + from[i].shift;
            mean /= float(op.group);
            for (int64_t i = 0; i < op.group; ++i) {
                const Float gap = load(own + 2 * i * kPanel) * from[i].scale + (from[i].shift - mean);
                variance += gap * gap + load(own + (2 * i + 1) * kPanel) * (from[i].scale * from[i].scale / float(op.cells));
            }
            const Float factor = 1.0f / Lanes::root(larger(variance / float(op.group), Float{}) + op.constant);
            for (int64_t i = 0; i < op.group; ++i) {
                store(own + 2 * i * kPanel, factor * from[i].scale);
                store(own + (2 * i + 1) * kPanel, factor * (from[i].shift - mean));
            }
        }
    }
}

void group_norm(const DgOp op, Panel panel, Followers followers) {
    float* const terms = panel.row(op.scratch);
    channel_moments(op, panel, terms);
    normalising_terms(op, terms);
    for (int64_t cell = 0; cell < op.cells; ++cell) {
        const int64_t next = smaller(cell + 1, op.cells - 1);
        float* to = panel.output(op, cell);
        for (int64_t i = 0; i < op.inputs; ++i, to += kPanel) {
            const float *from = panel.input(op.source[i], cell), *own = terms + 2 * i * kPanel;
            prefetch(panel.input(op.source[i], next), kPanel);
            prefetch(panel.output(op, next) + i * kPanel, kPanel);
            for (int at = 0; at < kPanel; at += kWidth)
                store(to + at, load(from + at) * load(own + at) + load(own + kPanel + at));
        }
        followers.run(panel, cell);
    }
}

}  // namespace
