// A 3 x 3 convolution by Winograd's minimal filtering (Lavin and Gray, 2016), in square tiles of op.function outputs
// a side. kernels/winograd.py transforms the weights, and has the same points.
// For each of op.taps tiles, op.index holds its input cells and then its output cells, with -1 outside the image.
#pragma once

#include "linear.h"

namespace {

constexpr float kNear = 0.625f, kFar = 1.6f;

template <int Side>
struct Transform;

template <>
struct Transform<2> {
    DG_INLINE static void inputs(const Float (&d)[4], Float (&t)[4]) {
        t[0] = d[2] - d[0], t[1] = d[2] + d[1], t[2] = d[2] - d[1], t[3] = d[3] - d[1];
    }
    DG_INLINE static void outputs(const Float (&m)[4], Float (&y)[2]) {
        y[0] = m[0] + (m[1] + m[2]), y[1] = (m[1] - m[2]) + m[3];
    }
};

template <>
struct Transform<4> {
    static constexpr float kNear2 = kNear * kNear, kFar2 = kFar * kFar;
    DG_INLINE static void inputs(const Float (&d)[6], Float (&t)[6]) {
        const Float near_even = d[4] - kFar2 * d[2], near_odd = d[3] - kFar2 * d[1];
        const Float far_even = d[4] - kNear2 * d[2], far_odd = d[3] - kNear2 * d[1];
        t[0] = (d[0] + d[4]) - (kNear2 + kFar2) * d[2];
        t[1] = near_even + kNear * near_odd, t[2] = near_even - kNear * near_odd;
        t[3] = far_even + kFar * far_odd, t[4] = far_even - kFar * far_odd;
        t[5] = (d[1] + d[5]) - (kNear2 + kFar2) * d[3];
    }
    DG_INLINE static void outputs(const Float (&m)[6], Float (&y)[4]) {
        const Float near_even = m[1] + m[2], near_odd = m[1] - m[2], far_even = m[3] + m[4], far_odd = m[3] - m[4];
        y[0] = m[0] + (near_even + far_even);
        y[1] = kNear * near_odd + kFar * far_odd;
        y[2] = kNear2 * near_even + kFar2 * far_even;
        y[3] = kNear2 * kNear * near_odd + (kFar2 * kFar * far_odd + m[5]);
    }
};

// Applies `line`, which takes In values to Out, to `count` floats of In streams.
template <int In, int Out, class Read, class Write, class Line>
DG_INLINE void transform_streams(int64_t count, Read read, Write write, Line line) {
    const float* from[In];
    float* to[Out];
    for (int k = 0; k < In; ++k) from[k] = read(k);
    for (int k = 0; k < Out; ++k) to[k] = write(k);
    for (int64_t at = 0; at < count; at += kWidth) {
        Float given[In], made[Out];
        DG_UNROLL
        for (int k = 0; k < In; ++k) given[k] = load(from[k] + at);
        line(given, made);
        DG_UNROLL
        for (int k = 0; k < Out; ++k) store(to[k] + at, made[k]);
    }
}

// Applies `line` along both axes of a tile, for each of its `rows`. It takes a column of cells at a time, since
// cells are often a page apart, and a whole tile's would evict each other from the first cache.
template <int In, int Out, class Read, class Write, class Line>
DG_INLINE void transform_tile(int64_t rows, Read read, Write write, Line line) {
    constexpr int64_t kRun = 4 * kPanel;
    alignas(64) float half[Out][In][kRun + kWidth];
    for (int64_t first = 0; first < rows * kPanel; first += kRun) {
        const int64_t count = smaller(kRun, rows * kPanel - first);
        for (int column = 0; column < In; ++column) {
            const int64_t next = column + 1 < In ? first : first + kRun;
            if (next + kRun <= rows * kPanel)
                for (int row = 0; row < In; ++row) prefetch(read(row * In + (column + 1) % In) + next, kRun);
            if (Out < In && column < Out && count == kRun)
                for (int k = 0; k < Out; ++k) prefetch(write(column * Out + k) + first, kRun);
            transform_streams<In, Out>(count, [&](int row) { return read(row * In + column) + first; },
                                       [&](int row) { return half[row][column]; }, line);
        }
        for (int row = 0; row < Out; ++row)
            transform_streams<In, Out>(count, [&](int column) { return half[row][column]; },
                                       [&](int column) { return write(row * Out + column) + first; }, line);
    }
}

// The scratch holds a cell of zeros, a cell for unwanted outputs, and the transforms of a tile.
template <int Side>
void winograd_with(const DgOp op, Panel panel, Followers followers) {
    constexpr int kIn = Side + 2, kPlaces = kIn * kIn, kOutputs = Side * Side;
    // An odd number of rows, so that a tile's places do not compete for the same sets of the cache.
    const int64_t pitch = ((op.inputs > op.outputs ? op.inputs : op.outputs) | 1) * kPanel;
    float *const zeros = panel.row(op.scratch), *const unwanted = zeros + pitch;
    // Each place's products overwrite the inputs of the place before it.
    float *const products = unwanted + pitch, *const inputs = products + pitch;
    memset(zeros, 0, size_t(pitch) * sizeof(float));
    for (int64_t tile = 0; tile < op.taps; ++tile) {
        const int32_t *read = op.index + tile * (kPlaces + kOutputs), *written = read + kPlaces;
        const float* from[kPlaces];
        float* to[kOutputs];
        for (int k = 0; k < kPlaces; ++k) from[k] = read[k] < 0 ? zeros : panel.input(op.source[0], read[k]);
        for (int k = 0; k < kOutputs; ++k) to[k] = written[k] < 0 ? unwanted : panel.output(op, written[k]);
        transform_tile<kIn, kIn>(op.inputs, [&](int k) { return from[k]; }, [=](int k) { return inputs + k * pitch; },
                                 [](auto& given, auto& made) { Transform<Side>::inputs(given, made); });
        for (int64_t k = 0; k < kPlaces; ++k)
            multiply_runs(op.weight + k * op.inputs * op.outputs, op.outputs, op.inputs, inputs + k * pitch, 0,
                          products + k * pitch, 0, 1);
        transform_tile<kIn, Side>(op.outputs, [=](int k) { return products + k * pitch; }, [&](int k) { return to[k]; },
                                  [](auto& given, auto& made) { Transform<Side>::outputs(given, made); });
        for (int k = 0; k < kOutputs; ++k)
            if (written[k] >= 0) followers.run(panel, written[k]);
    }
}

void winograd(const DgOp& op, Panel panel, Followers followers) {
    if (op.function == 2) return winograd_with<2>(op, panel, followers);
    winograd_with<4>(op, panel, followers);
}

}  // namespace
