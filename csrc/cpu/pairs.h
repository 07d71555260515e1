// Streaming co-moments of listed pairs. A block of rows is centred and turned, so that each pair is the
// dot product of two short runs of memory, wherever its columns lie.
#pragma once

#include "moments.h"

namespace {

constexpr int64_t kTaskColumns = 64, kTaskPairs = 2048;

Workload plan_centre_columns(const PairsJob& job) {
    return {job.chunk.anchors * ceil_div(job.chunk.dim, kTaskColumns), 0};
}

// Also merges the means and the gap, which need no other task's columns.
void run_centre_columns(const PairsJob& job, int64_t task, void*) {
    const DgMoments& moments = job.moments;
    const int64_t dim = moments.dim, streams = stream_count(moments), blocks = ceil_div(dim, kTaskColumns);
    const int64_t anchor = task / blocks, first = task % blocks * kTaskColumns;
    const int64_t width = smaller(kTaskColumns, dim - first), rows = job.rows;
    const Merge merge(moments.count + job.first_row, rows);
    for (int64_t s = 0; s < streams; ++s) {
        const float* __restrict data =
            (s ? job.chunk.control : job.chunk.x) + (anchor * job.chunk.trajectories + job.first_row) * dim + first;
        const int64_t at = (anchor * streams + s) * dim + first;
        double mean[kTaskColumns] = {};
        for (int64_t row = 0; row < rows; ++row)
            for (int64_t j = 0; j < width; ++j) mean[j] += data[row * dim + j];
        for (int64_t j = 0; j < width; ++j) {
            mean[j] /= double(rows);
            job.delta[at + j] = mean[j] - moments.mean[at + j];
            moments.mean[at + j] = merge.mean(moments.mean[at + j], job.delta[at + j]);
        }
        float* __restrict columns = job.columns + at * kPairRows;
        if (rows < kPairRows) memset(columns, 0, size_t(width * kPairRows) * sizeof(float));
        for (int64_t row = 0; row < rows; ++row) {
            float centred[kTaskColumns];
            for (int64_t j = 0; j < width; ++j) centred[j] = float(data[row * dim + j] - mean[j]);
            for (int64_t j = 0; j < width; ++j) columns[j * kPairRows + row] = centred[j];
        }
    }
    for (int64_t j = first; streams == 2 && j < first + width; ++j) {
        const int64_t at = 2 * anchor * dim + j;
        Float sum = {};
        for (int64_t row = 0; row < kPairRows; row += kWidth) {
            const Float gap = load(job.columns + at * kPairRows + row) - load(job.columns + (at + dim) * kPairRows + row);
            sum += gap * gap;
        }
        const double delta = job.delta[at] - job.delta[at + dim];
        moments.gap[anchor * dim + j] = merge.comoment(moments.gap[anchor * dim + j], lane_sum(sum), delta, delta);
    }
}

Workload plan_multiply_pairs(const PairsJob& job) {
    return {job.chunk.anchors * stream_count(job.moments) * ceil_div(job.moments.n_pairs, kTaskPairs), 0};
}

void run_multiply_pairs(const PairsJob& job, int64_t task, void*) {
    const DgMoments& moments = job.moments;
    const int64_t streams = stream_count(moments), blocks = ceil_div(moments.n_pairs, kTaskPairs);
    const int64_t stream = task / blocks, first = task % blocks * kTaskPairs;
    const float* columns = job.columns + stream * moments.dim * kPairRows;
    const double* delta = job.delta + stream * moments.dim;
    double* sums = (stream % streams ? moments.ll : moments.xx) + stream / streams * moments.n_pairs;
    const Merge merge(moments.count + job.first_row, job.rows);
    for (int64_t pair = first; pair < smaller(first + kTaskPairs, moments.n_pairs); ++pair) {
        const int64_t i = moments.pairs[2 * pair], j = moments.pairs[2 * pair + 1];
        Float sum = {};
        DG_UNROLL
        for (int64_t row = 0; row < kPairRows; row += kWidth)
            sum += load(columns + i * kPairRows + row) * load(columns + j * kPairRows + row);
        sums[pair] = merge.comoment(sums[pair], lane_sum(sum), delta[i], delta[j]);
    }
}

}  // namespace
