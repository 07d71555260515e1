// The layers that overwrite another's output cell by cell. It runs them on each cell as soon as that is written,
// so that activations, time terms and residuals cost no pass over memory.
#pragma once

#include "elementwise.h"
#include "reductions.h"

namespace {

void run_at_cell(const DgOp& op, Panel panel, int64_t cell) {
    switch (op.kind) {
        case DG_OP_MAP: return map(op, panel, cell);
        case DG_OP_COMBINE: return combine(op, panel, cell);
        case DG_OP_SUM: return sum(op, panel, cell);
        case DG_OP_NORM: return norm(op, panel, cell);
        case DG_OP_SOFTMAX: return softmax(op, panel, cell);
    }
}

struct Followers {
    const DgOp *first, *end;

    Followers(const DgOp* leader, const DgOp* stop) : first(leader + 1), end(first) {
        // A layer can only have the target of the one before it if it works in place. A group norm does,
        // but needs all the cells first.
        while (end < stop && end->target == leader->target && end->kind != DG_OP_GROUP_NORM) ++end;
    }
    DG_INLINE void run(Panel panel, int64_t first_cell, int64_t cells = 1) const {
        for (int64_t cell = first_cell; cell < first_cell + cells; ++cell)
            for (const DgOp* op = first; op < end; ++op) run_at_cell(*op, panel, cell);
    }
};

}  // namespace
