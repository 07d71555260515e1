// The fused step. A quad is the four coordinates of one Philox call; quads are numbered through all rows.
#pragma once

#include <cuda_fp16.h>

#include "../shared/philox.h"
#include "launch.cuh"

namespace {

constexpr int kStepThreads = 128;

__device__ __forceinline__ float model_output(const DgStepJob& job, int64_t row, int64_t column) {
    const int64_t at = row * job.row_stride + column * job.column_stride;
    if (job.output_type == DG_FLOAT32) return static_cast<const float*>(job.output)[at];
    if (job.output_type == DG_FLOAT16) return __half2float(static_cast<const __half*>(job.output)[at]);
    return ScalarLanes::as_float(uint32_t(static_cast<const uint16_t*>(job.output)[at]) << 16);
}

// Each thread draws one quad. The block then shares them out again, so that neighbouring threads touch
// neighbouring addresses whatever dim and the alignment are.
__global__ void __launch_bounds__(kStepThreads) step_kernel(DgStepJob job) {
    __shared__ float noise[4 * kStepThreads];
    __shared__ int64_t rows[kStepThreads], anchors[kStepThreads], first_columns[kStepThreads];
    const DgChunk& chunk = job.chunk;
    const DgStep step = job.step_on_device ? *job.step_on_device : job.step;
    const int thread = int(threadIdx.x);
    const int64_t quad = int64_t(blockIdx.x) * kStepThreads + thread, quads_per_row = ceil_div(chunk.dim, 4);
    const int64_t own_row = quad / quads_per_row, quad_in_row = quad - own_row * quads_per_row;

    float normals[4] = {};
    const int64_t anchor = own_row / chunk.trajectories, trajectory = own_row - anchor * chunk.trajectories;
    if (step.c != 0 || step.d != 0)
        four_normals<ScalarLanes>(job.key, uint32_t(anchor), uint32_t(trajectory), uint32_t(quad_in_row), normals);
    for (int k = 0; k < 4; ++k) noise[4 * thread + k] = normals[k];
    rows[thread] = own_row;
    anchors[thread] = anchor;
    first_columns[thread] = 4 * quad_in_row;
    __syncthreads();

    // All loads come before any store, so that they can be in flight together.
    int64_t offsets[4];
    float x[4] = {}, control[4] = {}, shares[4] = {};
#pragma unroll
    for (int k = 0; k < 4; ++k) {
        const int slot = k * kStepThreads + thread;
        const int64_t row = rows[slot / 4], column = first_columns[slot / 4] + slot % 4;
        const bool inside = row < chunk.anchors * chunk.trajectories && column < chunk.dim;
        offsets[k] = inside ? row * chunk.dim + column : -1;
        if (!inside) continue;
        x[k] = step.a * chunk.x[offsets[k]];
        if (job.output) x[k] += step.b * model_output(job, row, column);
        if (chunk.control) control[k] = chunk.control[offsets[k]];
        shares[k] = job.weights ? step.d * job.weights[anchors[slot / 4] * chunk.dim + column] : step.d;
    }
#pragma unroll
    for (int k = 0; k < 4; ++k) {
        if (offsets[k] < 0) continue;
        const float z = noise[k * kStepThreads + thread];
        chunk.x[offsets[k]] = x[k] + step.c * z;
        if (chunk.control) chunk.control[offsets[k]] = control[k] + shares[k] * z;
    }
}

cudaError_t launch_step(const DgQueue& queue, const DgStepJob& job) {
    const int64_t quads = job.chunk.anchors * job.chunk.trajectories * ceil_div(job.chunk.dim, 4);
    return launch(step_kernel, queue, ceil_div(quads, kStepThreads), kStepThreads, job);
}

}  // namespace
