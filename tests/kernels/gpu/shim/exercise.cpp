// Calls every kernel at awkward sizes, on arrays of exactly the size needed, for the sanitizers to watch.
// Usage: exercise [step | moments | fold] [file:line of a barrier to leave out]
#include <stdio.h>
#include <stdlib.h>

#include "api.cu"

namespace {

const DgQueue kQueue = {};
typedef std::vector<double> Results;

template <class T>
std::vector<T> filled(int64_t size) {
    std::vector<T> values(size);
    for (int64_t at = 0; at < size; ++at) values[at] = T(1 + at * 37 % 101);
    return values;
}

template <class T>
void keep(Results& results, int error, const std::vector<T>& values) {
    if (error) abort();
    results.insert(results.end(), values.begin(), values.end());
}

template <class Output>
void step(Results& results, int32_t type, int64_t dim, bool controlled) {
    const int64_t anchors = 2, trajectories = 37, size = anchors * trajectories * dim;
    auto x = filled<float>(size), control = filled<float>(size);
    const auto output = filled<Output>(2 * size - 1);
    const DgChunk chunk = {x.data(), controlled ? control.data() : nullptr, anchors, trajectories, dim};
    const auto weights = filled<float>(anchors * dim);
    const DgStepJob job = {chunk, {7, 1, 2, 3, 4}, {0.9f, 0.1f, 0.2f, 0.3f}, weights.data(), output.data(), 2 * dim, 2, type, nullptr};
    keep(results, dg_cuda_step(&kQueue, &job), x);
    keep(results, 0, control);
}

void sums(Results& results, DgSlicing slicing) {
    const auto values = filled<float>(slicing.anchors * slicing.rows * slicing.dim);
    auto totals = filled<double>(slicing.slices * slicing.anchors * slicing.dim);
    const DgSumsJob job = {slicing, values.data(), totals.data()};
    keep(results, dg_cuda_sums(&kQueue, &job), totals);
}

void products(Results& results, DgSlicing slicing, int32_t part, int32_t tile) {
    const int64_t columns = slicing.anchors * slicing.dim;
    const auto values = filled<float>(columns * slicing.rows);
    const auto means = filled<double>(columns);
    auto target = filled<double>(slicing.slices * columns * (part == DG_PART_DIAGONAL ? 1 : slicing.dim));
    const DgFactor factor = {values.data(), means.data(), means.data()};
    const DgProductsJob job = {slicing, factor, factor, target.data(), 5, part, tile};
    keep(results, dg_cuda_products(&kQueue, &job), target);
}

void pairs(Results& results, DgSlicing slicing, int64_t count) {
    const auto values = filled<float>(slicing.anchors * slicing.rows * slicing.dim);
    const auto means = filled<double>(slicing.anchors * slicing.dim);
    auto target = filled<double>(slicing.slices * slicing.anchors * count);
    auto listed = filled<int32_t>(2 * count);
    for (int32_t& column : listed) column %= int32_t(slicing.dim);
    const DgPairsJob job = {slicing, {values.data(), means.data(), means.data()}, listed.data(), target.data(), count, 5};
    keep(results, dg_cuda_pairs(&kQueue, &job), target);
}

void fold(Results& results, int64_t anchors, int64_t dim, int32_t lanes) {
    auto xx = filled<double>(anchors * dim * dim), terms = filled<double>(4 * anchors * dim);
    auto mean = filled<double>(dim * dim), mean_abs = mean, m2_abs = mean, floor = mean;
    const DgFinish finish = {xx.data(), terms.data(), anchors, dim, 2, 0.5};
    const DgFoldJob job = {finish, {mean.data(), mean_abs.data(), m2_abs.data(), floor.data(), 3}, lanes};
    keep(results, dg_cuda_fold(&kQueue, &job), mean);
    keep(results, 0, mean_abs);
    keep(results, 0, m2_abs);
    keep(results, 0, floor);
}

Results run(const std::string& kernels) {
    Results results;
    if (kernels == "step") {
        step<float>(results, DG_FLOAT32, 7, true);
        step<uint16_t>(results, DG_FLOAT16, 1, false);
        step<uint16_t>(results, DG_BFLOAT16, 8, true);
    } else if (kernels == "moments") {
        products(results, {1, 259, 3, 1, 259}, DG_PART_LOWER, 32);
        products(results, {2, 35, 33, 2, 18}, DG_PART_LOWER, 32);
        products(results, {2, 3, 33, 2, 2}, DG_PART_DIAGONAL, 32);
        products(results, {1, 17, 65, 1, 17}, DG_PART_FULL, 64);
        sums(results, {2, 35, 33, 2, 18});
        pairs(results, {2, 35, 33, 2, 18}, 131);
    } else if (kernels == "fold") {
        fold(results, 35, 9, 32);
        fold(results, 2, 3, 1);
    }
    return results;
}

}  // namespace

int main(int count, char** arguments) {
    if (count > 2) shim::removed_barrier = arguments[2];
    const Results forwards = run(arguments[1]);
    shim::reversed = true;
    if (!forwards.empty() && run(arguments[1]) == forwards) return 0;
    fputs("no results, or results that depend on the order of the blocks\n", stderr);
    return 1;
}
