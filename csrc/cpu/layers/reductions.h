// Sums, norms and softmax over each op.group consecutive operands, at one cell.
#pragma once

#include "../functions.h"
#include "panel.h"

namespace {

void sum(const DgOp op, Panel panel, int64_t cell) {
    for (int64_t i = 0; i < op.outputs; ++i) {
        Float total[2] = {};
        for (int64_t k = i * op.group; k < (i + 1) * op.group; ++k)
            for (int v = 0; v < 2; ++v) total[v] += panel.read(op.source[k], cell, v);
        for (int v = 0; v < 2; ++v) store(panel.output(op, cell) + i * kPanel + v * kWidth, total[v]);
    }
}

// Scales each group of operands, centred or not, to a mean square of 1. op.constant is added to that square.
void norm(const DgOp op, Panel panel, int64_t cell) {
    const float share = 1.0f / float(op.group);
    for (int64_t first = 0; first < op.outputs; first += op.group) {
        const DgOperand* from = op.source + first;
        float* target = panel.output(op, cell) + first * kPanel;
        // Sums of differences from the first operand give the variance in one pass, and lose little to rounding.
        Float origin[2] = {}, mean[2] = {}, power[2] = {};
        for (int v = 0; op.function == DG_CENTRED && v < 2; ++v) origin[v] = panel.read(from[0], cell, v);
        for (int64_t i = 0; i < op.group; ++i) {
            const DgOperand own = from[i];
            for (int v = 0; v < 2; ++v) {
                const Float value = panel.read(own, cell, v) - origin[v];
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

void softmax(const DgOp op, Panel panel, int64_t cell) {
    for (int64_t first = 0; first < op.outputs; first += op.group) {
        float* const target = panel.output(op, cell) + first * kPanel;
        float* const end = target + op.group * kPanel;
        Float highest[2] = {splat(-INFINITY), splat(-INFINITY)}, total[2] = {};
        for (int64_t i = 0; i < op.group; ++i) {
            const DgOperand own = op.source[first + i];
            for (int v = 0; v < 2; ++v) {
                const Float value = panel.read(own, cell, v);
                store(target + i * kPanel + v * kWidth, value);
                highest[v] = larger(highest[v], value);
            }
        }
        for (float* at = target; at < end; at += kPanel) {
            Float values[1][2] = {{load(at) - highest[0], load(at + kWidth) - highest[1]}};
            exponential(values[0]);
            store_rows(at, values);
            for (int v = 0; v < 2; ++v) total[v] += values[0][v];
        }
        const Float inverse[2] = {1.0f / total[0], 1.0f / total[1]};
        for (float* at = target; at < end; at += kPanel)
            for (int v = 0; v < 2; ++v) store(at + v * kWidth, load(at + v * kWidth) * inverse[v]);
    }
}

}  // namespace
