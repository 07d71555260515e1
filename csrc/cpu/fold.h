// The finish: each anchor's Hessian and its sampling error, and Welford's fold over anchors, a row at a time.
#pragma once

#include "../shared/merge.h"
#include "lanes.h"
#include "tasks.h"

namespace {

constexpr int64_t kFoldRows = 32;

Workload plan_fold(const FoldJob& job) { return {ceil_div(job.finish.dim, kFoldRows), 0}; }

void fold_row(const HessianRow row, int64_t i, double weight, double* __restrict mean, double* __restrict mean_abs,
              double* __restrict m2_abs, double* __restrict floor) {
    for (int64_t j = 0; j < i; ++j) {
        const double hessian = row.entry(j);
        fold_entry(hessian, weight, mean[j], mean_abs[j], m2_abs[j]);
        floor[j] += (row.error(j, hessian) - floor[j]) * weight;
    }
    fold_entry(row.entry(i) + row.shift, weight, mean[i], mean_abs[i], m2_abs[i]);
    floor[i] += (row.diagonal_error() - floor[i]) * weight;
}

void run_fold(const FoldJob& job, int64_t task, void*) {
    const DgFold& fold = job.fold;
    const int64_t dim = job.finish.dim;
    for (int64_t i = task * kFoldRows; i < smaller((task + 1) * kFoldRows, dim); ++i)
        for (int64_t anchor = 0; anchor < job.finish.anchors; ++anchor)
            fold_row(HessianRow(job.finish, anchor, i), i, 1.0 / double(fold.count + anchor + 1), fold.mean + i * dim,
                     fold.mean_abs + i * dim, fold.m2_abs + i * dim, fold.floor + i * dim);
}

}  // namespace
