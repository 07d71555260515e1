// What each instruction set's build gives to the dispatcher: jobs cut into independent tasks.
// No two tasks write the same element, so the thread count cannot change a bit of the result.
#pragma once

#include "../shared/api.h"

struct StepJob {
    DgChunk chunk;
    const float* output;
    const float* weights;  // (anchors, dim), or null
    DgStep step;
    DgNoiseKey key;
};

struct AccumulateJob {
    DgChunk chunk;
    DgMoments moments;
    double* new_mean;  // apart from moments.mean, which an anchor's other parts are still reading
    int64_t threads;
};

// One block of at most kPairRows of the chunk's rows, on its way into the moments of listed pairs.
constexpr int64_t kPairRows = 64;
struct PairsJob {
    DgChunk chunk;
    DgMoments moments;
    int64_t first_row, rows;
    float* columns;  // (anchors, streams, dim, kPairRows): centred, and zero beyond `rows`
    double* delta;   // (anchors, streams, dim): the block's mean less that of the rows before it
};

struct FoldJob {
    DgFinish finish;
    DgFold fold;
};

struct TrajectoryJob {
    DgChunk chunk;
    const float* points;
    const float* weights;  // (n_steps, anchors, dim), or null
    const DgStep* steps;
    const DgProgram* programs;  // one for each step; the first, which calls no model, is empty
    int64_t n_steps;
    DgNoiseKey key;
    bool displaced;  // whether the chunk's x holds each trajectory's offset from its point
    bool own_programs;  // whether `programs` is (anchors, n_steps)
};

struct RowsJob {
    const float* left;   // (batch, left_rows, length)
    const float* right;  // (batch, right_rows, length)
    float* out;          // (batch, left_rows, right_rows)
    int64_t batch, left_rows, right_rows, length;
};

struct RegressJob {
    const float *design, *responses;  // (anchors, dim, length)
    const int32_t* partners;          // (dim, slots)
    const float* priors;              // (dim, slots)
    float* slopes;                    // (anchors, dim, slots)
    float* residuals;                 // (anchors, dim, length)
    int64_t anchors, dim, length, slots;
};

struct ListedJob {
    const float *left, *right;  // (anchors, dim, length)
    const int32_t* pairs;       // (n_pairs, 2)
    float* out;                 // (anchors, n_pairs)
    int64_t anchors, dim, length, n_pairs;
};

struct SymmetryJob {
    const float* matrices;   // (anchors, dim, dim)
    const float* variances;  // (anchors, dim)
    double* out;
    int64_t anchors, dim;
    float most_asymmetry, far_apart;
};

struct Workload {
    int64_t tasks, scratch_bytes;
};

template <class Job>
struct Kernel {
    Workload (*plan)(const Job&);
    void (*run)(const Job&, int64_t task, void* scratch);
};

struct Kernels {
    Kernel<StepJob> step;
    Kernel<AccumulateJob> accumulate;
    Kernel<PairsJob> centre_columns, multiply_pairs;
    Kernel<FoldJob> fold;
    Kernel<TrajectoryJob> trajectories;
    Kernel<RowsJob> row_products;
    Kernel<RegressJob> regress;
    Kernel<ListedJob> listed_products;
    Kernel<SymmetryJob> symmetrise;
    void (*pack_linear)(const float* weight, int64_t outputs, int64_t inputs, float* packed);
    int32_t panel;
};

extern const Kernels portable_kernels, avx2_kernels, avx512_kernels;
