// The weighted mean of each matrix and its transpose. kernels/symmetry.py explains the weights.
#pragma once

#include "functions.h"
#include "tasks.h"

namespace {

constexpr int64_t kSide = 32;  // a task takes this many rows, in square blocks

Workload plan_symmetrise(const SymmetryJob& job) { return {job.anchors * ceil_div(job.dim, kSide), 0}; }

void run_symmetrise(const SymmetryJob& job, int64_t task, void*) {
    const int64_t dim = job.dim, anchor = task / ceil_div(dim, kSide), top = task % ceil_div(dim, kSide) * kSide;
    const float *matrix = job.matrices + anchor * dim * dim, *variances = job.variances + anchor * dim;
    const int64_t rows = smaller(kSide, dim - top);
    float mirrored[kSide][kSide] = {}, line[kSide] = {}, seconds[kSide] = {};
    for (int64_t left = 0; left < dim; left += kSide) {
        const int64_t columns = smaller(kSide, dim - left);
        memcpy(seconds, variances + left, size_t(columns) * sizeof(float));
        for (int64_t j = 0; j < columns; ++j)
            for (int64_t i = 0; i < rows; ++i) mirrored[i][j] = matrix[(left + j) * dim + top + i];
        for (int64_t i = 0; i < rows; ++i) {
            memcpy(line, matrix + (top + i) * dim + left, size_t(columns) * sizeof(float));
            for (int64_t j = 0; j < kSide; j += kWidth) {
                const Float own = load(line + j), other = load(mirrored[i] + j), gap = other - own;
                const Float first = splat(variances[top + i]), second = load(seconds + j), far = gap / job.far_apart;
                const Float asymmetry = lesser(lesser(first, second) * job.most_asymmetry, magnitude(own * other));
                const Float spread = larger(asymmetry + first + second, far * far);
                store(line + j, own + 0.5f * gap * ((first - second) / spread + 1.0f));
            }
            double* const out = job.out + (anchor * dim + top + i) * dim + left;
            for (int64_t j = 0; j < columns; ++j) out[j] = line[j];
        }
    }
}

}  // namespace
