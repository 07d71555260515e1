// op.group products of two matrices that both depend on x. Each sums over op.taps terms.
// The left one has a row for each output cell, and the right one a column for each of the group's outputs.
// Either has its terms as consecutive operands, or as its cells if op.function says so.
#pragma once

#include "../product.h"
#include "followers.h"

namespace {

// The factors are packed in blocks of this many terms, and rows of the left.
constexpr int64_t kTerms = 64, kPackedRows = 24;
constexpr int kTileRows = kWidth == 16 ? 6 : 3, kTileColumns = 4;

struct Factor {
    const DgOperand* source;
    bool sums_cells;

    // Writes strips of (terms, Lines) rows. A line is a row of the left, or a column of the right.
    template <int Lines>
    void pack(Panel panel, int64_t first_line, int64_t lines, int64_t first_term, int64_t terms, float* to) const {
        for (int64_t strip = 0; strip < lines; strip += Lines)
            for (int64_t term = first_term; term < first_term + terms; ++term)
                for (int64_t k = strip; k < strip + Lines; ++k, to += kPanel) {
                    const int64_t line = first_line + smaller(k, lines - 1);
                    const DgOperand from = source[sums_cells ? line : term];
                    for (int v = 0; v < 2; ++v) store(to + v * kWidth, panel.read(from, sums_cells ? term : line, v));
                }
    }
};

// Where a block of results goes: floats from one strip of kTileRows rows to the next, and likewise.
struct Strides {
    int64_t strip, row, column;
};

template <bool Adds>
DG_INLINE void multiply_tile(const float* left, const float* right, int64_t terms, float* to, Strides strides,
                             int64_t rows, int64_t columns) {
    Float sums[kTileRows][kTileColumns] = {};
    DG_UNROLL_FOUR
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
            float* const at = to + smaller(r, rows - 1) * strides.row + smaller(c, columns - 1) * strides.column;
            if (r < rows && c < columns) store(at, Adds ? load(at) + sums[r][c] : sums[r][c]);
        }
    }
}

template <bool Adds>
void multiply_packed(const float* lefts, const float* rights, int64_t rows, int64_t columns, int64_t terms, float* to,
                     Strides strides) {
    for (int64_t c = 0; c < columns; c += kTileColumns)
        for (int64_t r = 0; r < rows; r += kTileRows)
            for (int lane = 0; lane < kPanel; lane += kWidth) {
                const float *left = lefts + r * terms * kPanel + lane, *right = rights + c * terms * kPanel + lane;
                float* const corner = to + r / kTileRows * strides.strip + c * strides.column + lane;
                if (r + kTileRows <= rows && c + kTileColumns <= columns)
                    multiply_tile<Adds>(left, right, terms, corner, strides, kTileRows, kTileColumns);
                else
                    multiply_tile<Adds>(left, right, terms, corner, strides, rows - r, columns - c);
            }
}

// The scratch holds kTerms rows for each of kPackedRows rows of the left, and for each column of the right.
void product(const DgOp op, Panel panel, Followers followers) {
    const int64_t columns = op.outputs / op.group, stride = op.outputs * kPanel;
    const bool left_cells = op.function & DG_LEFT_SUMS_CELLS, right_cells = op.function & DG_RIGHT_SUMS_CELLS;
    const int64_t left_operands = left_cells ? op.cells : op.taps, right_operands = right_cells ? columns : op.taps;
    float *const lefts = panel.row(op.scratch), *const rights = lefts + kPackedRows * kTerms * kPanel;
    for (int64_t group = 0; group < op.group; ++group) {
        const Factor left = {op.source + group * left_operands, left_cells};
        const Factor right = {op.source + op.group * left_operands + group * right_operands, right_cells};
        for (int64_t term = 0; term < op.taps; term += kTerms) {
            const int64_t terms = smaller(kTerms, op.taps - term);
            right.pack<kTileColumns>(panel, 0, columns, term, terms, rights);
            for (int64_t first = 0; first < op.cells; first += kPackedRows) {
                const int64_t rows = smaller(kPackedRows, op.cells - first);
                left.pack<kTileRows>(panel, first, rows, term, terms, lefts);
                (term ? multiply_packed<true> : multiply_packed<false>)(
                    lefts, rights, rows, columns, terms, panel.output(op, first) + group * columns * kPanel,
                    {kTileRows * stride, stride, kPanel});
            }
        }
    }
    followers.run(panel, 0, op.cells);
}

}  // namespace
