// The workspace of one panel of trajectories: (row, kPanel), with a trajectory in each lane. So no layer
// needs a shuffle, and no size of image or number of channels leaves a lane idle.
#pragma once

#include "../../shared/api.h"
#include "../lanes.h"

namespace {

struct Panel {
    float* rows;
    DG_INLINE float* row(int64_t number) const { return rows + number * kPanel; }
    DG_INLINE const float* input(const DgOperand& from, int64_t cell) const { return row(from.row + from.step * cell); }
    DG_INLINE float* output(const DgOp& op, int64_t cell) const { return row(op.target + op.outputs * cell); }
    // Vector `v` of the two in a row.
    DG_INLINE Float read(const DgOperand& from, int64_t cell, int v) const {
        return load(input(from, cell) + v * kWidth) * from.scale + from.shift;
    }
};

template <int Rows>
DG_INLINE void store_rows(float* target, const Float (&values)[Rows][2]) {
    DG_UNROLL
    for (int r = 0; r < Rows; ++r) {
        store(target + r * kPanel, values[r][0]);
        store(target + r * kPanel + kWidth, values[r][1]);
    }
}

}  // namespace
