// Streaming co-moments: blocks of rows are centred, multiplied in float32 and merged in float64.
#pragma once

#include "../shared/merge.h"
#include "product.h"
#include "tasks.h"

namespace {

// Bounds the length of any float32 sum, and keeps two panels within L1.
constexpr int64_t kMergeRows = 256;
constexpr int64_t kPanelFloats = kMergeRows * kPanel;

// One of the streams (x, or the control) while a block of its rows is being merged.
struct Centred {
    float* panels;  // (panel, row, kPanel), zero beyond dim
    double* mean;   // of the rows before this block
    double* delta;  // this block's mean less `mean`
};

DG_INLINE int64_t stream_count(const DgMoments& moments) { return moments.control == DG_CONTROL_NONE ? 1 : 2; }

// Each part centres the rows again, so an anchor is split only as far as the threads need.
DG_INLINE int64_t parts_per_anchor(const AccumulateJob& job) {
    if (job.chunk.anchors % job.threads == 0 || job.chunk.anchors >= 8 * job.threads) return 1;
    return smaller(job.threads, ceil_div(job.chunk.dim, 4 * kPanel));
}

DG_INLINE int64_t stream_bytes(int64_t dim) {
    const int64_t panels = ceil_div(dim, kPanel);
    return panels * (kPanelFloats * int64_t(sizeof(float)) + 2 * kPanel * int64_t(sizeof(double)));
}

Workload plan_accumulate(const AccumulateJob& job) {
    return {job.chunk.anchors * parts_per_anchor(job), stream_count(job.moments) * stream_bytes(job.chunk.dim)};
}

void centre(const float* __restrict data, int64_t rows, int64_t dim, const Centred& stream) {
    double* __restrict block_mean = stream.delta;
    for (int64_t j = 0; j < dim; ++j) block_mean[j] = 0;
    int64_t row = 0;
    for (; row + 4 <= rows; row += 4) {
        const float* at = data + row * dim;
        for (int64_t j = 0; j < dim; ++j)
            block_mean[j] += (double(at[j]) + at[dim + j]) + (double(at[2 * dim + j]) + at[3 * dim + j]);
    }
    for (; row < rows; ++row)
        for (int64_t j = 0; j < dim; ++j) block_mean[j] += data[row * dim + j];

    for (int64_t first = 0; first < ceil_div(dim, kPanel) * kPanel; first += kWidth) {
        // The mean as two floats: one alone would lose the spread of data far from zero.
        float coarse[kWidth] = {}, fine[kWidth] = {};
        uint32_t inside[kWidth] = {};
        const int64_t used = smaller(kWidth, dim - first);
        if (used <= 0) break;
        for (int64_t lane = 0; lane < used; ++lane) {
            const double mean = block_mean[first + lane] / double(rows);
            coarse[lane] = float(mean);
            fine[lane] = float(mean - coarse[lane]);
            inside[lane] = ~0u;
            block_mean[first + lane] = mean - stream.mean[first + lane];
        }
        float* to = stream.panels + first / kPanel * kPanelFloats + first % kPanel;
        const Float high = load(coarse), low = load(fine);
        const Bits mask = load_as<Bits>(inside);
        for (row = 0; row < rows; ++row) {
            const int64_t at = row * dim + first;
            Float value = {};
            if (at + kWidth <= rows * dim) {
                value = load(data + at);
            } else {
                float tail[kWidth] = {};
                memcpy(tail, data + at, size_t(used) * sizeof(float));
                value = load(tail);
            }
            store(to + row * kPanel, Lanes::as_float(Lanes::as_bits(value - high - low) & mask));
        }
    }
}

struct Product {
    const Centred& left;
    const Centred& right;
    double* sums;  // (dim, dim)
    int64_t rows, dim;
    Merge merge;
};

template <int Rows, int Vectors>
void merge_tile(const Product& product, int64_t first_i, int64_t first_j) {
    Float sums[Rows][Vectors] = {};
    multiply_panel(sums, product.left.panels + first_i / kPanel * kPanelFloats + first_i % kPanel, 1, kPanel,
                   product.right.panels + first_j / kPanel * kPanelFloats, product.rows);
    float tile[Rows][Vectors * kWidth];
    DG_UNROLL
    for (int r = 0; r < Rows; ++r) {
        DG_UNROLL
        for (int v = 0; v < Vectors; ++v) store(tile[r] + v * kWidth, sums[r][v]);
    }
    const int64_t columns = smaller(Vectors * kWidth, product.dim - first_j);
    const double* __restrict delta_j = product.right.delta + first_j;
    const Merge merge = product.merge;
    for (int r = 0; r < Rows; ++r) {
        double* __restrict out = product.sums + (first_i + r) * product.dim + first_j;
        const double delta_i = product.left.delta[first_i + r];
        for (int64_t j = 0; j < columns; ++j) out[j] = merge.comoment(out[j], tile[r][j], delta_i, delta_j[j]);
    }
}

// Merges one panel of rows of the product; of a symmetric one, only as far as the diagonal.
void merge_panel(const Product& product, int64_t first_i) {
    const int64_t rows = smaller(kPanel, product.dim - first_i);
    const int64_t end_j = &product.left == &product.right ? first_i + rows : product.dim;
    for (int64_t first_j = 0; first_j < end_j; first_j += kPanel) {
        for_row_blocks(rows, [&](int64_t row, auto size) {
            constexpr int kRows = decltype(size)::value;
            if (product.dim - first_j > kWidth) {
                merge_tile<kRows, 2>(product, first_i + row, first_j);
            } else {
                merge_tile<kRows, 1>(product, first_i + row, first_j);
            }
        });
    }
}

// The same for the squares, (dim,), of the difference between the two sides.
void merge_gap(const Product& product, int64_t first) {
    for (int64_t end = smaller(first + kPanel, product.dim); first < end; first += kWidth) {
        const int64_t at = first / kPanel * kPanelFloats + first % kPanel;
        Float sum = {};
        for (int64_t row = 0; row < product.rows; ++row) {
            const Float gap = load(product.left.panels + at + row * kPanel) - load(product.right.panels + at + row * kPanel);
            sum += gap * gap;
        }
        float sums[kWidth];
        store(sums, sum);
        for (int64_t i = first; i < smaller(first + kWidth, end); ++i) {
            const double delta = product.left.delta[i] - product.right.delta[i];
            product.sums[i] = product.merge.comoment(product.sums[i], sums[i - first], delta, delta);
        }
    }
}

void run_accumulate(const AccumulateJob& job, int64_t task, void* scratch) {
    const DgMoments& moments = job.moments;
    const int64_t parts = parts_per_anchor(job), anchor = task / parts, part = task % parts;
    const int64_t dim = moments.dim, panels = ceil_div(dim, kPanel), streams = stream_count(moments);
    const int64_t square = anchor * dim * dim;
    const float* sources[2] = {job.chunk.x, job.chunk.control};

    Centred centred[2] = {};
    double* vectors = reinterpret_cast<double*>(static_cast<float*>(scratch) + streams * panels * kPanelFloats);
    for (int64_t s = 0; s < streams; ++s) {
        centred[s] = {static_cast<float*>(scratch) + s * panels * kPanelFloats, vectors + 2 * s * dim,
                      vectors + (2 * s + 1) * dim};
        memcpy(centred[s].mean, moments.mean + (anchor * streams + s) * dim, size_t(dim) * sizeof(double));
    }
    const Centred &x = centred[0], &control = centred[1];

    for (int64_t done = 0; done < job.chunk.trajectories; done += kMergeRows) {
        const int64_t rows = smaller(kMergeRows, job.chunk.trajectories - done);
        const Merge merge(moments.count + done, rows);
        for (int64_t s = 0; s < streams; ++s)
            centre(sources[s] + (anchor * job.chunk.trajectories + done) * dim, rows, dim, centred[s]);
        for (int64_t first = part * kPanel; first < dim; first += parts * kPanel) {
            merge_panel({x, x, moments.xx + square, rows, dim, merge}, first);
            if (moments.control == DG_CONTROL_NONE) continue;
            merge_panel({control, control, moments.ll + square, rows, dim, merge}, first);
            if (moments.control == DG_CONTROL_REGRESSION) {
                merge_panel({x, control, moments.xl + square, rows, dim, merge}, first);
            } else {
                merge_gap({x, control, moments.gap + anchor * dim, rows, dim, merge}, first);
            }
        }
        for (int64_t s = 0; s < streams; ++s)
            for (int64_t j = 0; j < dim; ++j) centred[s].mean[j] = merge.mean(centred[s].mean[j], centred[s].delta[j]);
    }
    if (part == 0)
        for (int64_t s = 0; s < streams; ++s)
            memcpy(job.new_mean + (anchor * streams + s) * dim, centred[s].mean, size_t(dim) * sizeof(double));
}

}  // namespace
