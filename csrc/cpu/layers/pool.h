// Pooling and resampling, of each operand by itself. op.index is (cells, taps): input cells, or -1 after the last.
// The output is the largest of them, or their sum with the weights in op.bias, which has the same shape.
#pragma once

#include "followers.h"

namespace {

template <class Merge>
DG_INLINE void pool_with(const DgOp op, Panel panel, Followers followers, float start, Merge merge) {
    for (int64_t cell = 0; cell < op.cells; ++cell) {
        const int64_t first = cell * op.taps;
        for (int64_t i = 0; i < op.inputs; ++i) {
            Float merged[1][2] = {{splat(start), splat(start)}};
            for (int64_t tap = first; tap < first + op.taps && op.index[tap] >= 0; ++tap)
                for (int v = 0; v < 2; ++v)
                    merged[0][v] = merge(merged[0][v], panel.read(op.source[i], op.index[tap], v), tap);
            store_rows(panel.output(op, cell) + i * kPanel, merged);
        }
        followers.run(panel, cell);
    }
}

void pool(const DgOp& op, Panel panel, Followers followers) {
    if (op.function == DG_ADD)
        return pool_with(op, panel, followers, 0.0f,
                         [weights = op.bias](Float sum, Float x, int64_t tap) { return sum + weights[tap] * x; });
    pool_with(op, panel, followers, -INFINITY,
              [](Float most, Float x, int64_t) { return most != most ? most : larger(x, most); });
}

}  // namespace
