// Each coordinate's ridge regression on its partners, and products of listed pairs of rows.
#pragma once

#include "rows.h"

namespace {

constexpr int64_t kRegressionRows = 64, kTaskProducts = 4096;

// The normal equations of kWidth rows, a row to a lane: (slots + 1, slots + 1, kWidth). Line `slots` holds the
// right-hand sides, so that the Cholesky factorisation also does the forward substitution.
struct Equations {
    float* numbers;
    int64_t slots;

    DG_INLINE float* at(int64_t a, int64_t b) const { return numbers + (a * (slots + 1) + b) * kWidth; }
};

Workload plan_regress(const RegressJob& job) {
    return {job.anchors * ceil_div(job.dim, kRegressionRows),
            (job.slots + 1) * (job.slots + 1) * kWidth * int64_t(sizeof(float))};
}

DG_INLINE int64_t used_slots(const float* priors, int64_t slots) {
    while (slots && !(priors[slots - 1] > 0)) --slots;
    return slots;
}

void fill_lane(const RegressJob& job, int64_t anchor, int64_t row, const Equations& equations, int64_t lane) {
    const float* priors = job.priors + row * job.slots;
    const int64_t used = used_slots(priors, job.slots);
    const auto series = [&](int64_t slot) {
        return slot < used ? job.design + (anchor * job.dim + job.partners[row * job.slots + slot]) * job.length
                           : job.responses + (anchor * job.dim + row) * job.length;
    };
    for (int64_t i = 0; i <= used; i += kLeftRows) {
        const float *left[kLeftRows], *right[kRightRows];
        for (int a = 0; a < kLeftRows; ++a) left[a] = series(i + a);
        for (int64_t j = 0; j < smaller(i + kLeftRows, used); j += kRightRows) {
            for (int b = 0; b < kRightRows; ++b) right[b] = series(j + b);
            float dots[kLeftRows][kRightRows];
            dot_tile(left, right, job.length, dots);
            for (int64_t a = i; a < smaller(i + kLeftRows, used + 1); ++a)
                for (int64_t b = j; b < smaller(j + kRightRows, smaller(a + 1, used)); ++b)
                    if (priors[b] > 0 && (a == used || priors[a] > 0))
                        equations.at(a < used ? a : equations.slots, b)[lane] = dots[a - i][b - j];
        }
    }
    for (int64_t a = 0; a < used; ++a)
        if (priors[a] > 0) equations.at(a, a)[lane] += 1 / priors[a];
}

// Leaves the solutions in the last line. A slot that a lane does not use is all zeros, and solves to zero.
void solve_lanes(const Equations& equations) {
    const int64_t slots = equations.slots;
    const Float least = splat(1e-12f);
    for (int64_t b = 0; b < slots; ++b) {
        Float inverse = {};
        for (int64_t a = b; a <= slots; ++a) {
            Float sum = load(equations.at(a, b));
            for (int64_t k = 0; k < b; ++k) sum -= load(equations.at(a, k)) * load(equations.at(b, k));
            if (a == b) inverse = 1.0f / Lanes::root(sum < least ? least : sum);
            store(equations.at(a, b), a == b ? inverse : sum * inverse);
        }
    }
    for (int64_t b = slots - 1; b >= 0; --b) {
        Float sum = load(equations.at(slots, b));
        for (int64_t a = b + 1; a < slots; ++a) sum -= load(equations.at(a, b)) * load(equations.at(slots, a));
        store(equations.at(slots, b), sum * load(equations.at(b, b)));
    }
}

void write_lane(const RegressJob& job, int64_t anchor, int64_t row, const Equations& equations, int64_t lane) {
    const int64_t at = anchor * job.dim + row, length = job.length;
    float* __restrict residual = job.residuals + at * length;
    memcpy(residual, job.responses + at * length, size_t(length) * sizeof(float));
    for (int64_t slot = 0; slot < job.slots; ++slot) {
        const float slope = slot < equations.slots ? equations.at(equations.slots, slot)[lane] : 0.0f;
        job.slopes[at * job.slots + slot] = slope;
        if (slope == 0) continue;
        const float* __restrict series = job.design + (anchor * job.dim + job.partners[row * job.slots + slot]) * length;
        for (int64_t k = 0; k < length; ++k) residual[k] -= slope * series[k];
    }
}

void run_regress(const RegressJob& job, int64_t task, void* scratch) {
    const int64_t blocks = ceil_div(job.dim, kRegressionRows), anchor = task / blocks;
    const int64_t start = task % blocks * kRegressionRows, end = smaller(start + kRegressionRows, job.dim);
    for (int64_t first = start; first < end; first += kWidth) {
        const int64_t lanes = smaller(kWidth, end - first);
        Equations equations = {static_cast<float*>(scratch), 0};
        for (int64_t lane = 0; lane < lanes; ++lane) {
            const int64_t used = used_slots(job.priors + (first + lane) * job.slots, job.slots);
            if (used > equations.slots) equations.slots = used;
        }
        memset(scratch, 0, size_t((equations.slots + 1) * (equations.slots + 1) * kWidth) * sizeof(float));
        for (int64_t lane = 0; lane < lanes; ++lane) fill_lane(job, anchor, first + lane, equations, lane);
        solve_lanes(equations);
        for (int64_t lane = 0; lane < lanes; ++lane) write_lane(job, anchor, first + lane, equations, lane);
    }
}

Workload plan_listed_products(const ListedJob& job) { return {job.anchors * ceil_div(job.n_pairs, kTaskProducts), 0}; }

void run_listed_products(const ListedJob& job, int64_t task, void*) {
    const int64_t blocks = ceil_div(job.n_pairs, kTaskProducts), anchor = task / blocks;
    const int64_t first = task % blocks * kTaskProducts, length = job.length;
    for (int64_t pair = first; pair < smaller(first + kTaskProducts, job.n_pairs); ++pair) {
        const float* left = job.left + (anchor * job.dim + job.pairs[2 * pair]) * length;
        const float* right = job.right + (anchor * job.dim + job.pairs[2 * pair + 1]) * length;
        Float sums = {};
        int64_t k = 0;
        for (; k + kWidth <= length; k += kWidth) sums += load(left + k) * load(right + k);
        float sum = lane_sum(sums);
        for (; k < length; ++k) sum += left[k] * right[k];
        job.out[anchor * job.n_pairs + pair] = sum;
    }
}

}  // namespace
