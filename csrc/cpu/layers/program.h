// Runs a traced model's layers on the panels of a tile.
#pragma once

#include "attention.h"
#include "convolution.h"
#include "group_norm.h"
#include "pairwise.h"
#include "pool.h"
#include "winograd.h"

namespace {

void run_op(const DgOp& op, Panel panel, Followers followers) {
    switch (op.kind) {
        case DG_OP_LINEAR: return linear(op, panel, followers);
        case DG_OP_CONVOLUTION: return convolution(op, panel, followers);
        case DG_OP_WINOGRAD: return winograd(op, panel, followers);
        case DG_OP_GROUP_NORM: return group_norm(op, panel, followers);
        case DG_OP_POOL: return pool(op, panel, followers);
        case DG_OP_PRODUCT: return product(op, panel, followers);
        case DG_OP_ATTENTION: return attention(op, panel, followers);
        case DG_OP_PAIRWISE: return pairwise(op, panel), followers.run(panel, 0);
    }
    for (int64_t cell = 0; cell < op.cells; ++cell) run_at_cell(op, panel, cell), followers.run(panel, cell);
}

// The panels take turns at each matrix. A panel goes straight on through the layers that follow it, while its
// rows are still in the first cache.
void run_program(const DgProgram& program, float* begin, int64_t panels, int64_t stride) {
    for (const DgOp *op = program.ops, *const stop = op + program.n_ops; op < stop;) {
        const DgOp* next = op + 1;
        while (next < stop && next->kind != DG_OP_LINEAR) ++next;
        if (op->kind == DG_OP_LINEAR && op->cells == 1 && cells_at_a_time(*op) > 1) {
            multiply_runs(op->weight, op->outputs, op->inputs, Panel{begin}.input(op->source[0], 0), stride,
                          Panel{begin}.output(*op, 0), stride, panels);
            ++op;
        }
        for (int64_t p = 0; p < panels; ++p)
            for (const DgOp* own = op; own < next;) {
                const Followers followers(own, next);
                run_op(*own, {begin + p * stride}, followers);
                own = followers.end;
            }
        op = next;
    }
}

}  // namespace
