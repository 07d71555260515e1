// The fused step: x <- a x + b output + c z, with z made in L1 and never stored as a tensor.
#pragma once

#include "lanes.h"
#include "tasks.h"

namespace {

constexpr int64_t kStepTaskElements = 8192;
constexpr int64_t kNoiseBlocks = 256;  // Philox blocks drawn at a time: 4 KiB of normals

DG_INLINE int64_t rows_per_task(const DgChunk& chunk) { return ceil_div(kStepTaskElements, chunk.dim); }

Workload plan_step(const StepJob& job) {
    return {job.chunk.anchors * ceil_div(job.chunk.trajectories, rows_per_task(job.chunk)), 0};
}

void apply_step(const StepJob& job, int64_t anchor, int64_t offset, int64_t count, const float* __restrict noise) {
    const DgStep step = job.step;
    float* __restrict x = job.chunk.x + offset;
    if (job.output) {
        const float* output = job.output + offset;
        for (int64_t i = 0; i < count; ++i) x[i] = step.a * x[i] + step.b * output[i] + step.c * noise[i];
    } else {
        for (int64_t i = 0; i < count; ++i) x[i] = step.a * x[i] + step.c * noise[i];
    }
    if (!job.chunk.control || step.d == 0) return;
    float* __restrict control = job.chunk.control + offset;
    if (!job.weights) {
        for (int64_t i = 0; i < count; ++i) control[i] += step.d * noise[i];
        return;
    }
    const int64_t dim = job.chunk.dim;
    for (int64_t done = 0, column = offset % dim; done < count; done += dim - column, column = 0) {
        const float* __restrict weights = job.weights + anchor * dim + column;
        const int64_t run = smaller(dim - column, count - done);
        for (int64_t i = 0; i < run; ++i) control[done + i] += step.d * weights[i] * noise[done + i];
    }
}

// Lanes run over (trajectory, block) pairs in memory order, so a small dim wastes none of them.
void draw_noise(const DgNoiseKey& key, int64_t anchor, const uint32_t* trajectory, const uint32_t* block,
                int64_t count, float* __restrict noise) {
    for (int64_t first = 0; first < count; first += kWidth) {
        Float normals[4];
        four_normals<Lanes>(key, uint32_t(anchor), load_as<Bits>(trajectory + first),
                            load_as<Bits>(block + first), normals);
        float planes[4][kWidth];
        memcpy(planes, normals, sizeof planes);
        for (int lane = 0; lane < kWidth; ++lane)
            for (int word = 0; word < 4; ++word) noise[4 * (first + lane) + word] = planes[word][lane];
    }
}

void run_step(const StepJob& job, int64_t task, void*) {
    const DgChunk& chunk = job.chunk;
    const int64_t task_rows = rows_per_task(chunk), per_anchor = ceil_div(chunk.trajectories, task_rows);
    const int64_t anchor = task / per_anchor, blocks = ceil_div(chunk.dim, 4);
    int64_t row = task % per_anchor * task_rows, column_block = 0;
    const int64_t end_row = smaller(row + task_rows, chunk.trajectories);
    int64_t offset = (anchor * chunk.trajectories + row) * chunk.dim;
    const bool noisy = job.step.c != 0 || job.step.d != 0;

    uint32_t trajectory[kNoiseBlocks] = {}, block[kNoiseBlocks] = {};
    float noise[4 * kNoiseBlocks] = {};
    while (row < end_row) {
        int64_t drawn = 0;
        for (; drawn < kNoiseBlocks && row < end_row; ++drawn) {
            trajectory[drawn] = uint32_t(row);
            block[drawn] = uint32_t(column_block);
            if (++column_block == blocks) column_block = 0, ++row;
        }
        if (noisy) draw_noise(job.key, anchor, trajectory, block, drawn, noise);
        int64_t count = 4 * drawn;
        if (chunk.dim % 4) {  // close the gap that each row's last block leaves
            count = 0;
            for (int64_t i = 0; i < drawn; ++i) {
                memmove(noise + count, noise + 4 * i, 4 * sizeof(float));
                count += smaller(4, chunk.dim - 4 * int64_t(block[i]));
            }
        }
        apply_step(job, anchor, offset, count, noise);
        offset += count;
    }
}

}  // namespace
