// Whole trajectories of a traced model: a tile stays in cache through every layer and step.
#pragma once

#include "layers.h"
#include "tasks.h"

namespace {

// Each layer runs on all of a tile's panels in turn, which spreads the cost of fetching its matrices.
// With no matrices, one panel at a time needs the least cache.
DG_INLINE int64_t tile_size(const TrajectoryJob& job) {
    const DgProgram& last = job.programs[job.n_steps - 1];
    for (int32_t op = 0; op < last.n_ops; ++op)
        if (last.ops[op].kind == DG_OP_LINEAR) return 64;
    return kPanel;
}

// A panel's workspace is the programs' rows, then dim rows each of x and of the control.
DG_INLINE int64_t program_rows(const TrajectoryJob& job) {
    int64_t rows = 2 * job.chunk.dim;
    for (int64_t s = 0; s < job.n_steps; ++s) rows = job.programs[s].rows > rows ? job.programs[s].rows : rows;
    return rows;
}

Workload plan_trajectories(const TrajectoryJob& job) {
    return {job.chunk.anchors * ceil_div(job.chunk.trajectories, tile_size(job)),
            (program_rows(job) + 2 * job.chunk.dim) * tile_size(job) * int64_t(sizeof(float))};
}

void step_panel(const DgStep step, const DgNoiseKey key, int64_t anchor, int64_t first_trajectory, int64_t dim,
                const float* weights, const float* output, float* x) {
    float* control = x + dim * kPanel;
    const bool noisy = step.c != 0 || step.d != 0;
    for (int64_t first = 0; first < dim; first += 4) {
        for (int64_t lane = 0; lane < kPanel; lane += kWidth) {
            Float normals[4] = {};
            if (noisy)
                four_normals<Lanes>(key, uint32_t(anchor), lane_numbers() + uint32_t(first_trajectory + lane),
                                    Bits{} + uint32_t(first / 4), normals);
            DG_UNROLL
            for (int word = 0; word < 4; ++word) {
                if (first + word >= dim) break;
                const int64_t at = (first + word) * kPanel + lane;
                store(x + at, step.a * load(x + at) + step.b * load(output + at) + step.c * normals[word]);
                const float share = weights ? step.d * weights[first + word] : step.d;
                store(control + at, load(control + at) + share * normals[word]);
            }
        }
    }
}

void write_trajectories(const float* __restrict panel, int64_t count, int64_t dim, float* __restrict rows) {
    // A block of the panel stays in the first cache while every lane reads it.
    for (int64_t first = 0; first < dim; first += 64)
        for (int64_t lane = 0; lane < count; ++lane)
            for (int64_t i = first; i < smaller(first + 64, dim); ++i) rows[lane * dim + i] = panel[i * kPanel + lane];
}

void read_trajectories(const float* __restrict rows, int64_t count, int64_t dim, float* __restrict panel) {
    for (int64_t first = 0; first < dim; first += 64)
        for (int64_t lane = 0; lane < count; ++lane)
            for (int64_t i = first; i < smaller(first + 64, dim); ++i) panel[i * kPanel + lane] = rows[lane * dim + i];
}

void run_trajectories(const TrajectoryJob& job, int64_t task, void* scratch) {
    const DgChunk& chunk = job.chunk;
    const int64_t dim = chunk.dim, size = tile_size(job), tiles = ceil_div(chunk.trajectories, size);
    const int64_t anchor = task / tiles, first = task % tiles * size;
    const int64_t count = smaller(size, chunk.trajectories - first), panels = ceil_div(count, kPanel);
    const int64_t row_floats = dim * kPanel, x_at = program_rows(job) * kPanel, stride = x_at + 2 * row_floats;
    const float* point = job.points + anchor * dim;
    float* const tile = static_cast<float*>(scratch);
    float* const end = tile + panels * stride;

    for (float* panel = tile; panel < end; panel += stride) {
        memset(panel + row_floats, 0, size_t(row_floats) * sizeof(float));
        memset(panel + x_at, 0, size_t(2 * row_floats) * sizeof(float));
    }
    const int64_t start = (anchor * chunk.trajectories + first) * dim;
    for (int64_t p = 0; p < panels && job.displaced; ++p)
        read_trajectories(chunk.x + start + p * row_floats, smaller(kPanel, count - p * kPanel), dim,
                          tile + p * stride + x_at);
    DgNoiseKey key = job.key;
    double share = 1;
    for (int64_t s = 0; s < job.n_steps; share *= job.steps[s++].a, ++key.step) {
        const DgProgram& program = job.programs[s];
        for (float* panel = tile; panel < end && program.n_ops; panel += stride)
            for (int64_t at = 0; at < row_floats; at += kWidth)
                store(panel + at, load(panel + x_at + at) + float(share) * point[at / kPanel]);
        run_program(program, tile, end, stride);
        const float* weights = job.weights ? job.weights + (s * chunk.anchors + anchor) * dim : nullptr;
        for (int64_t p = 0; p < panels; ++p)
            step_panel(job.steps[s], key, anchor, first + p * kPanel, dim, weights, tile + p * stride + row_floats,
                       tile + p * stride + x_at);
    }
    for (int64_t p = 0; p < panels; ++p) {
        const int64_t offset = start + p * row_floats, lanes = smaller(kPanel, count - p * kPanel);
        const float* x = tile + p * stride + x_at;
        write_trajectories(x, lanes, dim, chunk.x + offset);
        if (chunk.control) write_trajectories(x + row_floats, lanes, dim, chunk.control + offset);
    }
}

}  // namespace
