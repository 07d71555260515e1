// A chunk's column sums, and its centred products merged into the running co-moments.
#pragma once

#include "../shared/merge.h"
#include "launch.cuh"

namespace {

constexpr int kSumColumns = 32, kSumLanes = 4;
constexpr int kPatch = 4;      // a thread keeps kPatch x kPatch entries of a tile in registers
constexpr int kDepth = 16;     // rows in shared memory at a time
constexpr int kRunRows = 256;  // rows summed in float32, before they join a float64 total
constexpr int kPairThreads = 128;

// The rows [first, end) of one anchor. Slices are numbered by (slice, anchor).
struct Slice {
    int64_t anchor, first, end;

    DG_INLINE Slice(const DgSlicing& slicing, int64_t number)
        : anchor(number % slicing.anchors),
          first(number / slicing.anchors * slicing.slice_rows),
          end(smaller(first + slicing.slice_rows, slicing.rows)) {}
};

// Blocks are numbered by (slice, anchor, block of columns).
__global__ void __launch_bounds__(kSumColumns* kSumLanes) sums_kernel(DgSumsJob job) {
    __shared__ double lane_sums[kSumLanes][kSumColumns];
    const int64_t dim = job.slicing.dim, blocks = ceil_div(dim, kSumColumns), number = blockIdx.x / blocks;
    const Slice slice(job.slicing, number);
    const int lane = int(threadIdx.x) / kSumColumns, place = int(threadIdx.x) % kSumColumns;
    const int64_t column = blockIdx.x % blocks * kSumColumns + place;

    double sum = 0;
    if (column < dim) {
        const float* values = job.values + slice.anchor * job.slicing.rows * dim + column;
#pragma unroll 8
        for (int64_t row = slice.first + lane; row < slice.end; row += kSumLanes) sum += values[row * dim];
    }
    lane_sums[lane][place] = sum;
    __syncthreads();
    if (lane != 0 || column >= dim) return;
    for (int other = 1; other < kSumLanes; ++other) sum += lane_sums[other][place];
    job.sums[number * dim + column] = sum;
}

// Reads one column of one anchor, less its mean. The mean is two float32 terms, since one alone is off by
// much of the spread when the mean is large.
struct CentredColumn {
    const float* values = nullptr;
    float high = 0, low = 0;

    DG_INLINE CentredColumn(const DgFactor& factor, const DgSlicing& slicing, int64_t anchor, int64_t column) {
        if (column >= slicing.dim) return;
        values = factor.values + anchor * slicing.rows * slicing.dim + column;
        const double mean = factor.mean[anchor * slicing.dim + column];
        high = float(mean);
        low = float(mean - high);
    }

    DG_INLINE float at(int64_t row, int64_t end, int64_t dim) const {
        return values && row < end ? values[row * dim] - high - low : 0.0f;
    }
};

template <int kTile>
constexpr int kProductThreads = (kTile / kPatch) * (kTile / kPatch);

// Blocks are numbered by (slice, anchor, tile row, tile column). A diagonal has one tile column.
// Without a stated number of resident blocks, ptxas aims for more of them and spills the narrow tile.
template <int kTile>
__global__ void __launch_bounds__(kProductThreads<kTile>, 2) products_kernel(DgProductsJob job) {
    __shared__ __align__(16) float lefts[kDepth][kTile];
    __shared__ __align__(16) float rights[kDepth][kTile];
    const bool diagonal = job.part == DG_PART_DIAGONAL;
    const int64_t dim = job.slicing.dim, down = ceil_div(dim, kTile), across = diagonal ? 1 : down;
    const int64_t first_i = blockIdx.x / across % down * kTile;
    const int64_t first_j = diagonal ? first_i : blockIdx.x % across * kTile;
    if (job.part != DG_PART_FULL && first_j > first_i) return;
    const int64_t number = blockIdx.x / across / down;
    const Slice slice(job.slicing, number);

    constexpr int kRowsAbreast = kProductThreads<kTile> / kTile;
    const int thread = int(threadIdx.x), loaded = thread % kTile;
    const int patch_i = thread / (kTile / kPatch) * kPatch, patch_j = thread % (kTile / kPatch) * kPatch;
    const CentredColumn left(job.left, job.slicing, slice.anchor, first_i + loaded);
    const CentredColumn right(job.right, job.slicing, slice.anchor, first_j + loaded);

    double total[kPatch][kPatch] = {};
    for (int64_t run_start = slice.first; run_start < slice.end; run_start += kRunRows) {
        float run[kPatch][kPatch] = {};
        for (int64_t top = run_start; top < smaller(run_start + kRunRows, slice.end); top += kDepth) {
#pragma unroll
            for (int pass = 0; pass < kDepth; pass += kRowsAbreast) {
                const int k = pass + thread / kTile;
                lefts[k][loaded] = left.at(top + k, slice.end, dim);
                rights[k][loaded] = right.at(top + k, slice.end, dim);
            }
            __syncthreads();
#pragma unroll
            for (int k = 0; k < kDepth; ++k)
                for (int r = 0; r < kPatch; ++r)
                    for (int c = 0; c < kPatch; ++c) run[r][c] += lefts[k][patch_i + r] * rights[k][patch_j + c];
            __syncthreads();
        }
        for (int r = 0; r < kPatch; ++r)
            for (int c = 0; c < kPatch; ++c) total[r][c] += run[r][c];
    }

    // The correction for the shift in the mean belongs to the whole chunk, so only the first slice adds it.
    const Merge merge(slice.first == 0 ? job.earlier : 0, job.slicing.rows);
    const double* left_delta = job.left.delta + slice.anchor * dim;
    const double* right_delta = job.right.delta + slice.anchor * dim;
#pragma unroll
    for (int r = 0; r < kPatch; ++r) {
#pragma unroll
        for (int c = 0; c < kPatch; ++c) {
            const int64_t i = first_i + patch_i + r, j = first_j + patch_j + c;
            const bool wanted = job.part == DG_PART_FULL || (diagonal ? j == i : j <= i);
            if (!wanted || i >= dim || j >= dim) continue;
            double& entry = job.target[diagonal ? number * dim + i : (number * dim + i) * dim + j];
            entry = merge.comoment(entry, total[r][c], left_delta[i], right_delta[j]);
        }
    }
}

// Blocks are numbered by (slice, anchor, block of pairs), and each thread has one pair.
__global__ void __launch_bounds__(kPairThreads) pairs_kernel(DgPairsJob job) {
    const int64_t dim = job.slicing.dim, blocks = ceil_div(job.n_pairs, kPairThreads), number = blockIdx.x / blocks;
    const int64_t pair = blockIdx.x % blocks * kPairThreads + threadIdx.x;
    if (pair >= job.n_pairs) return;
    const Slice slice(job.slicing, number);
    const int64_t i = job.pairs[2 * pair], j = job.pairs[2 * pair + 1];
    const CentredColumn left(job.factor, job.slicing, slice.anchor, i), right(job.factor, job.slicing, slice.anchor, j);

    double total = 0;
    for (int64_t run_start = slice.first; run_start < slice.end; run_start += kRunRows) {
        const int64_t end = smaller(run_start + kRunRows, slice.end);
        float run = 0;
#pragma unroll 8
        for (int64_t row = run_start; row < end; ++row) run += left.at(row, end, dim) * right.at(row, end, dim);
        total += run;
    }
    const Merge merge(slice.first == 0 ? job.earlier : 0, job.slicing.rows);
    const double* delta = job.factor.delta + slice.anchor * dim;
    double& entry = job.target[number * job.n_pairs + pair];
    entry = merge.comoment(entry, total, delta[i], delta[j]);
}

cudaError_t launch_pairs(const DgQueue& queue, const DgPairsJob& job) {
    const int64_t blocks = job.slicing.slices * job.slicing.anchors * ceil_div(job.n_pairs, kPairThreads);
    return launch(pairs_kernel, queue, blocks, kPairThreads, job);
}

cudaError_t launch_sums(const DgQueue& queue, const DgSumsJob& job) {
    const int64_t blocks = job.slicing.slices * job.slicing.anchors * ceil_div(job.slicing.dim, kSumColumns);
    return launch(sums_kernel, queue, blocks, kSumColumns * kSumLanes, job);
}

cudaError_t launch_products(const DgQueue& queue, const DgProductsJob& job) {
    if (job.tile != 32 && job.tile != 64) return cudaErrorInvalidValue;
    const int64_t down = ceil_div(job.slicing.dim, job.tile), across = job.part == DG_PART_DIAGONAL ? 1 : down;
    const int64_t blocks = job.slicing.slices * job.slicing.anchors * down * across;
    return job.tile == 32 ? launch(products_kernel<32>, queue, blocks, kProductThreads<32>, job)
                          : launch(products_kernel<64>, queue, blocks, kProductThreads<64>, job);
}

}  // namespace
