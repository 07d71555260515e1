// The arithmetic of streaming moments and of the finish, shared by the CPU and CUDA kernels.
#pragma once

#include <math.h>

#include "api.h"
#include "inline.h"

namespace {

// Chan, Golub and LeVeque's merge of `added` new rows into `count` old ones.
// A delta is the new rows' mean less the old rows' mean.
struct Merge {
    double mean_weight, product_weight;

    DG_INLINE Merge(int64_t count, int64_t added)
        : mean_weight(double(added) / double(count + added)), product_weight(double(count) * mean_weight) {}

    DG_INLINE double mean(double old_mean, double delta) const { return old_mean + mean_weight * delta; }

    DG_INLINE double comoment(double old_sum, double new_sum, double delta_i, double delta_j) const {
        return old_sum + new_sum + product_weight * delta_i * delta_j;
    }
};

// Row i of one anchor's Hessian, and of its mean absolute sampling error.
struct HessianRow {
    const double *xx, *divisors, *u, *w;
    double scale, own_share, divisor, shift, u_i, w_i;

    DG_INLINE HessianRow(const DgFinish& finish, int64_t anchor, int64_t i)
        : xx(finish.xx + (anchor * finish.dim + i) * finish.dim),
          divisors(finish.terms + 4 * anchor * finish.dim),
          u(divisors + 2 * finish.dim),
          w(divisors + 3 * finish.dim),
          scale(finish.scale),
          own_share(finish.own_share),
          divisor(divisors[i]),
          shift(divisors[finish.dim + i]),
          u_i(u[i]),
          w_i(w[i]) {}

    // The diagonal's entry is this plus `shift`.
    DG_INLINE double entry(int64_t j) const { return scale * xx[j]; }
    DG_INLINE double error(int64_t j, double hessian) const {
        return sqrt((u_i * w[j] + u[j] * w_i) / (divisor + divisors[j]) + own_share * hessian * hessian);
    }
    DG_INLINE double diagonal_error() const { return sqrt(2 * u_i * w_i / divisor); }
};

// Welford's update with one more anchor's Hessian entry; weight is 1 / (anchors so far, this one included).
DG_INLINE void fold_entry(double hessian, double weight, double& mean, double& mean_abs, double& m2_abs) {
    const double magnitude = fabs(hessian), delta = magnitude - mean_abs;
    mean += (hessian - mean) * weight;
    mean_abs += delta * weight;
    m2_abs += delta * (magnitude - mean_abs);
}

}  // namespace
