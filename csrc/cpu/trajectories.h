// Whole trajectories of a traced model: a tile stays in cache through every layer and step.
#pragma once

#include "layers/program.h"
#include "tasks.h"

namespace {

// Each layer runs on all of a tile's panels in turn, which spreads the cost of fetching its matrices.
// With no matrices, or with cells to spread it over, one panel at a time needs the least cache.
constexpr int64_t kTile = 64, kMostTileRows = 1 << 13;

// How a job's trajectories are cut into tasks.
struct Tiling {
    int64_t program_rows, size, span, tiles;

    explicit Tiling(const TrajectoryJob& job) : program_rows(2 * job.chunk.dim), size(kPanel) {
        const DgChunk& chunk = job.chunk;
        for (int64_t s = 0; s < job.n_steps * (job.own_programs ? chunk.anchors : 1); ++s)
            if (job.programs[s].rows > program_rows) program_rows = job.programs[s].rows;
        const DgProgram& last = job.programs[job.n_steps - 1];
        for (const DgOp* op = last.ops; op < last.ops + last.n_ops; ++op)
            if (op->kind == DG_OP_LINEAR && op->cells == 1 && last.rows - 2 * chunk.dim <= kMostTileRows) size = kTile;
        // Trajectories of several anchors can share a panel if they differ in nothing but their point.
        bool apart = job.own_programs;
        for (int64_t s = 0; s < job.n_steps; ++s) apart = apart || job.steps[s].c != 0 || job.steps[s].d != 0;
        span = apart ? chunk.trajectories : chunk.anchors * chunk.trajectories;
        tiles = ceil_div(span, size);
    }
};

// A panel's workspace is the programs' rows, then dim rows each of x and of the control.
Workload plan_trajectories(const TrajectoryJob& job) {
    const Tiling tiling(job);
    return {job.chunk.anchors * job.chunk.trajectories / tiling.span * tiling.tiles,
            (tiling.program_rows + 2 * job.chunk.dim) * tiling.size * int64_t(sizeof(float))};
}

// The model's input: x, plus `share` of the point of each lane's anchor. The lanes are the chunk's rows from `first` on.
void add_points(const TrajectoryJob& job, int64_t first, int64_t lanes, float share, const float* x, float* input) {
    const int64_t dim = job.chunk.dim, each = job.chunk.trajectories;
    const Float numbers = Lanes::from_signed(lane_numbers());
    for (int64_t anchor = first / each; anchor * each < first + lanes; ++anchor) {
        const float* point = job.points + anchor * dim;
        const float begin = float(anchor * each - first);
        for (int64_t at = 0; at < dim * kPanel; at += kWidth) {
            const Float moved = load(x + at) + share * point[at / kPanel];
            store(input + at, begin <= 0 ? moved : numbers + float(at % kPanel) < begin ? load(input + at) : moved);
        }
    }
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
    const Tiling tiling(job);
    const int64_t dim = chunk.dim, done = task % tiling.tiles * tiling.size;
    const int64_t first_row = task / tiling.tiles * tiling.span + done;
    const int64_t anchor = first_row / chunk.trajectories, first = first_row % chunk.trajectories;
    const int64_t count = smaller(tiling.size, tiling.span - done), panels = ceil_div(count, kPanel);
    const int64_t row_floats = dim * kPanel, x_at = tiling.program_rows * kPanel, stride = x_at + 2 * row_floats;
    float* const tile = static_cast<float*>(scratch);
    float* const end = tile + panels * stride;

    for (float* panel = tile; panel < end; panel += stride) {
        memset(panel + row_floats, 0, size_t(row_floats) * sizeof(float));
        memset(panel + x_at, 0, size_t(2 * row_floats) * sizeof(float));
    }
    const int64_t start = first_row * dim;
    for (int64_t p = 0; p < panels && job.displaced; ++p)
        read_trajectories(chunk.x + start + p * row_floats, smaller(kPanel, count - p * kPanel), dim,
                          tile + p * stride + x_at);
    DgNoiseKey key = job.key;
    double share = 1;
    for (int64_t s = 0; s < job.n_steps; share *= job.steps[s++].a, ++key.step) {
        const DgProgram& program = job.programs[job.own_programs * anchor * job.n_steps + s];
        for (int64_t p = 0; p < panels && program.n_ops; ++p)
            add_points(job, first_row + p * kPanel, smaller(kPanel, count - p * kPanel), float(share),
                       tile + p * stride + x_at, tile + p * stride);
        run_program(program, tile, panels, stride);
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
