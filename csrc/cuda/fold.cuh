// The fused finish: each anchor's Hessian and its sampling error, and Welford's fold over anchors.
#pragma once

#include "../shared/merge.h"
#include "launch.cuh"

namespace {

constexpr int kFoldThreads = 256;

struct FoldState {
    double mean, mean_abs, m2_abs, floor;
    int64_t count;

    DG_INLINE void absorb(const FoldState& other) {
        const Merge merge(count, other.count);
        const double delta = other.mean_abs - mean_abs;
        mean = merge.mean(mean, other.mean - mean);
        mean_abs = merge.mean(mean_abs, delta);
        m2_abs = merge.comoment(m2_abs, other.m2_abs, delta, delta);
        floor = merge.mean(floor, other.floor - floor);
        count += other.count;
    }
};

// Blocks are numbered by (row, block of columns). Each lane folds every lanes-th anchor.
__global__ void __launch_bounds__(kFoldThreads) fold_kernel(DgFoldJob job) {
    __shared__ FoldState states[kFoldThreads];
    const int thread = int(threadIdx.x), columns = kFoldThreads / job.lanes, lane = thread / columns;
    const int64_t dim = job.finish.dim, blocks = ceil_div(dim, columns);
    const int64_t i = blockIdx.x / blocks, first_column = blockIdx.x % blocks * columns;
    if (first_column > i) return;
    const int64_t j = first_column + thread % columns;

    FoldState own = {};
    for (int64_t anchor = lane; j <= i && anchor < job.finish.anchors; anchor += job.lanes) {
        const HessianRow row(job.finish, anchor, i);
        const double hessian = row.entry(j) + (i == j ? row.shift : 0.0), weight = 1.0 / double(++own.count);
        fold_entry(hessian, weight, own.mean, own.mean_abs, own.m2_abs);
        own.floor += ((i == j ? row.diagonal_error() : row.error(j, hessian)) - own.floor) * weight;
    }
    states[thread] = own;
    __syncthreads();
    if (lane != 0 || j > i) return;

    const int64_t at = i * dim + j;
    FoldState all = {job.fold.mean[at], job.fold.mean_abs[at], job.fold.m2_abs[at], job.fold.floor[at], job.fold.count};
    for (int other = 0; other < smaller(job.lanes, job.finish.anchors); ++other)
        all.absorb(states[other * columns + thread]);
    job.fold.mean[at] = all.mean;
    job.fold.mean_abs[at] = all.mean_abs;
    job.fold.m2_abs[at] = all.m2_abs;
    job.fold.floor[at] = all.floor;
}

cudaError_t launch_fold(const DgQueue& queue, const DgFoldJob& job) {
    const int64_t dim = job.finish.dim;
    return launch(fold_kernel, queue, dim * ceil_div(dim, kFoldThreads / job.lanes), kFoldThreads, job);
}

}  // namespace
