/* The arguments of the plain C interface. kernels/abi.py mirrors these structs field by field. */
#ifndef DIFFGRAPH_API_H
#define DIFFGRAPH_API_H

#include <stdint.h>

/* Raise with any change to a struct or a signature, so that a stale build is refused. */
#define DG_ABI_VERSION 6

#ifdef _WIN32
#define DG_EXPORT extern "C" __declspec(dllexport)
#else
#define DG_EXPORT extern "C" __attribute__((visibility("default")))
#endif

enum { DG_CONTROL_NONE = 0, DG_CONTROL_DIAGONAL = 1, DG_CONTROL_REGRESSION = 2 };

/* x <- a x + b output + c z, and control <- control + d weights z. */
typedef struct {
    float a, b, c, d;
} DgStep;

typedef struct {
    uint64_t seed;
    uint32_t level, step, first_anchor, first_trajectory;
} DgNoiseKey;

/* Trajectories of several anchors: contiguous (anchors, trajectories, dim). control may be null. */
typedef struct {
    float* x;
    float* control;
    int64_t anchors, trajectories, dim;
} DgChunk;

/* Centred sums of products. Of whole matrices xx and ll, only the lower triangles are kept up to date. */
typedef struct {
    double* mean;         /* (anchors, 1 or 2, dim): of x, then of the control */
    double* xx;           /* (anchors, dim, dim), or (anchors, n_pairs) */
    double* ll;           /* the same, with a control */
    double* xl;           /* (anchors, dim, dim), for regression */
    double* gap;          /* (anchors, dim), for the diagonal control: the squares of x - control */
    const int32_t* pairs; /* (n_pairs, 2), or null for whole matrices */
    int64_t anchors, dim, n_pairs, count;
    int32_t control;
} DgMoments;

/* What the anchors' Hessians are made from. kernels/interface.py has the formulas. */
typedef struct {
    const double* xx;    /* (anchors, dim, dim) */
    const double* terms; /* (anchors, 4, dim) */
    int64_t anchors, dim;
    double scale, own_share;
} DgFinish;

/* Welford state over `count` anchors; each array is (dim, dim), lower triangle only. */
typedef struct {
    double* mean;
    double* mean_abs;
    double* m2_abs;
    double* floor;
    int64_t count;
} DgFold;

enum {
    DG_OP_LINEAR, DG_OP_MAP, DG_OP_COMBINE, DG_OP_SUM, DG_OP_NORM, DG_OP_PAIRWISE, DG_OP_SOFTMAX, DG_OP_GROUP_NORM,
    DG_OP_CONVOLUTION, DG_OP_WINOGRAD, DG_OP_POOL, DG_OP_PRODUCT, DG_OP_ATTENTION
};
enum {
    DG_COPY, DG_EXP, DG_LOG, DG_SQRT, DG_SIN, DG_SIGMOID, DG_SILU, DG_SOFTPLUS, DG_MISH, DG_NORMAL_CDF, DG_GELU,
    DG_GELU_TANH, DG_ELU
};
enum { DG_ADD, DG_MULTIPLY, DG_DIVIDE, DG_LARGER, DG_SMALLER };
enum { DG_RMS, DG_CENTRED };
enum { DG_DENSE, DG_DEPTHWISE };
enum { DG_LEFT_SUMS_CELLS = 1, DG_RIGHT_SUMS_CELLS = 2 };

/* One feature. At a cell, such as a pixel or a token, it is scale * (row + step * cell of the workspace) + shift. */
typedef struct {
    int32_t row, step;
    float scale, shift;
} DgOperand;

/* One layer. It reads `inputs` operands, and writes `outputs` rows for each of its `cells`, from `target` on.
   Rows from `scratch` on are its own while it runs. Each kind's file in csrc/cpu/layers says how it uses the rest. */
typedef struct {
    int32_t kind, function, target, scratch, inputs, outputs, cells, group, taps;
    float constant;
    const DgOperand* source;
    const float* weight;
    const float* bias;
    const int32_t* index;
} DgOp;

/* A model at one noise level. It reads rows [0, dim) and writes its output to rows [dim, 2 dim). */
typedef struct {
    const DgOp* ops;
    int32_t n_ops, rows;
} DgProgram;

#endif
