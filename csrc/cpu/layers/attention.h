// op.group products of two matrices that both depend on x, as in attention. Each sums over op.taps terms.
// The left one has a row for each output cell, and the right one a column for each of the group's outputs.
// Either has its terms as consecutive operands, or as its cells if op.function says so.
#pragma once

#include "../product.h"
#include "followers.h"

namespace {

// The scratch holds kTerms rows for each of kPackedRows rows of the left, and for each column of the right.
constexpr int64_t kTerms = 64, kPackedRows = 24;
constexpr int kTileRows = kWidth == 16 ? 6 : 3, kTileColumns = 4;

struct Factor {
    const DgOperand* source;
    bool sums_cells;

    // Writes (terms, Lines) rows: these terms of some rows of the left, or columns of the right.
    template <int Lines>
    void pack(Panel panel, int64_t first_line, int64_t lines, int64_t first_term, int64_t terms, float* to) const {
        for (int64_t term = first_term; term < first_term + terms; ++term)
            for (int64_t k = 0; k < Lines; ++k, to += kPanel) {
                const int64_t line = smaller(first_line + k, lines - 1);
                for (int v = 0; v < 2; ++v)
                    store(to + v * kWidth, sums_cells ? panel.read(source[line], term, v) : panel.read(source[term], line, v));
            }
    }
};

void product_tile(const float* left, const float* right, int64_t terms, bool adds, float* to, int64_t to_stride,
                  int64_t rows, int64_t columns) {
    Float sums[kTileRows][kTileColumns] = {};
    for (int64_t term = 0; term < terms; ++term, left += kTileRows * kPanel, right += kTileColumns * kPanel) {
        DG_UNROLL
        for (int c = 0; c < kTileColumns; ++c) {
            const Float column = load(right + c * kPanel);
            DG_UNROLL
            for (int r = 0; r < kTileRows; ++r) sums[r][c] += load(left + r * kPanel) * column;
        }
    }
    DG_UNROLL
    for (int r = 0; r < kTileRows; ++r) {
        DG_UNROLL
        for (int c = 0; c < kTileColumns; ++c) {
            if (r >= rows || c >= columns) continue;
            float* const at = to + r * to_stride + c * kPanel;
            store(at, adds ? load(at) + sums[r][c] : sums[r][c]);
        }
    }
}

void product(const DgOp op, Panel panel, Followers followers) {
    const int64_t columns = op.outputs / op.group, stride = op.outputs * kPanel;
    const bool left_cells = op.function & DG_LEFT_SUMS_CELLS, right_cells = op.function & DG_RIGHT_SUMS_CELLS;
    const int64_t left_operands = left_cells ? op.cells : op.taps, right_operands = right_cells ? columns : op.taps;
    float *const lefts = panel.row(op.scratch), *const rights = lefts + kPackedRows * kTerms * kPanel;
    for (int64_t group = 0; group < op.group; ++group) {
        const Factor left = {op.source + group * left_operands, left_cells};
        const Factor right = {op.source + op.group * left_operands + group * right_operands, right_cells};
        for (int64_t term = 0; term < op.taps; term += kTerms) {
            const int64_t terms = smaller(kTerms, op.taps - term), line = terms * kPanel;
            for (int64_t c = 0; c < columns; c += kTileColumns)
                right.pack<kTileColumns>(panel, c, columns, term, terms, rights + c * line);
            for (int64_t first = 0; first < op.cells; first += kPackedRows) {
                const int64_t rows = smaller(kPackedRows, op.cells - first);
                for (int64_t r = 0; r < rows; r += kTileRows)
                    left.pack<kTileRows>(panel, first + r, op.cells, term, terms, lefts + r * line);
                for (int64_t c = 0; c < columns; c += kTileColumns)
                    for (int64_t r = 0; r < rows; r += kTileRows)
                        for (int lane = 0; lane < kPanel; lane += kWidth)
                            product_tile(lefts + r * line + lane, rights + c * line + lane, terms, term > 0,
                                         panel.output(op, first + r) + (group * columns + c) * kPanel + lane, stride,
                                         rows - r, columns - c);
                if (group + 1 == op.group && term + terms == op.taps) followers.run(panel, first, rows);
            }
        }
    }
}

}  // namespace
