// The C interface of the CUDA kernels, which kernels/cuda.py mirrors. Every array is on the device.
// A launch returns a cudaError_t, and does not wait for its kernel.
#pragma once

#include "../shared/api.h"

enum { DG_FLOAT32 = 0, DG_FLOAT16 = 1, DG_BFLOAT16 = 2 };
enum { DG_PART_LOWER = 0, DG_PART_FULL = 1, DG_PART_DIAGONAL = 2 };

struct DgQueue {
    void* stream;
    int32_t device;
};

struct DgStepJob {
    DgChunk chunk;
    DgNoiseKey key;
    DgStep step;
    const float* weights;  // (anchors, dim), or null
    const void* output;    // (anchors trajectories, dim), or null
    int64_t row_stride, column_stride;
    int32_t output_type;
    const DgStep* step_on_device;  // replaces `step`, unless it is null
};

// Each anchor's rows are cut into `slices` of slice_rows, the last of which may be shorter.
struct DgSlicing {
    int64_t anchors, rows, dim, slices, slice_rows;
};

struct DgSumsJob {
    DgSlicing slicing;
    const float* values;  // (anchors, rows, dim)
    double* sums;         // (slices, anchors, dim)
};

struct DgFactor {
    const float* values;  // (anchors, rows, dim)
    const double* mean;   // (anchors, dim)
    const double* delta;  // (anchors, dim): that mean, less the mean of the earlier rows
};

struct DgProductsJob {
    DgSlicing slicing;
    DgFactor left, right;
    double* target;  // (slices, anchors, dim, dim), or (slices, anchors, dim) for a diagonal
    int64_t earlier;
    int32_t part, tile;  // a tile's side is 32 or 64
};

struct DgPairsJob {
    DgSlicing slicing;
    DgFactor factor;
    const int32_t* pairs;  // (n_pairs, 2)
    double* target;        // (slices, anchors, n_pairs)
    int64_t n_pairs, earlier;
};

struct DgFoldJob {
    DgFinish finish;
    DgFold fold;
    int32_t lanes;  // anchors folded abreast: a power of two, up to 256
};

DG_EXPORT int dg_cuda_step(const DgQueue* queue, const DgStepJob* job);
DG_EXPORT int dg_cuda_sums(const DgQueue* queue, const DgSumsJob* job);
DG_EXPORT int dg_cuda_products(const DgQueue* queue, const DgProductsJob* job);
DG_EXPORT int dg_cuda_pairs(const DgQueue* queue, const DgPairsJob* job);
DG_EXPORT int dg_cuda_fold(const DgQueue* queue, const DgFoldJob* job);
DG_EXPORT const char* dg_cuda_error_text(int error);
