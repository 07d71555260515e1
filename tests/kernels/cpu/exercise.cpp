// Runs every CPU kernel on buffers of exactly the right size, for the sanitizers to watch, and checks that
// vectors of each width agree with scalars. The portable table must be built as scalars.
#include <cmath>
#include <cstdio>
#include <cstdlib>

#include "../../../csrc/shared/philox.h"
#include "../../../csrc/cpu/api.cpp"
#include "replay.h"

typedef std::vector<float> Floats;
typedef std::vector<double> Doubles;

Floats pattern(int64_t count, float size) {
    Floats values(count);
    for (int64_t i = 0; i < count; ++i) values[i] = size * std::sin(float(i) * 1.7f);
    return values;
}

Doubles exercise(int instruction_set, int32_t dim, int64_t anchors, int64_t rows, int32_t control) {
    const DgCpu cpu = {nullptr, 3, instruction_set};
    const Floats points = pattern(anchors * dim, 1.0f);
    std::vector<DgOperand> inputs;
    for (int32_t row = 0; row < dim; ++row) inputs.push_back({row, 0, 0.5f, 0.1f});
    const DgOp op = {DG_OP_MAP, DG_SILU, dim, 2 * dim, dim, dim, 1, 1, 1, 0, inputs.data(), nullptr, nullptr, nullptr};
    const DgProgram programs[] = {{nullptr, 0, 0}, {&op, 1, 2 * dim}};
    const DgStep steps[] = {{1.0f, 0.0f, 0.5f, 0.5f}, {0.9f, 0.3f, 0.2f, 0.2f}};

    const int64_t size = anchors * rows * dim, square = anchors * dim * dim;
    Floats x(size), sum(control ? size : 0);
    const Floats output = pattern(size, 1.0f);
    Doubles mean(anchors * dim * (control ? 2 : 1)), xx(square), ll(control ? square : 0);
    Doubles xl(control == DG_CONTROL_REGRESSION ? square : 0), gap(control == DG_CONTROL_DIAGONAL ? anchors * dim : 0);
    Doubles fold_mean(dim * dim), fold_abs(dim * dim), fold_m2(dim * dim), fold_floor(dim * dim);
    const DgChunk chunk = {x.data(), control ? sum.data() : nullptr, anchors, rows, dim};
    DgMoments moments = {mean.data(), xx.data(), ll.data(), xl.data(), gap.data(), nullptr, anchors, dim, 0, 0, control};

    std::vector<int32_t> pairs(6 * dim);
    for (int32_t at = 0; at < 6 * dim; ++at) pairs[at] = at * 7 % dim;
    Doubles pair_mean = mean, pair_gap = gap, pair_xx(anchors * 3 * dim), pair_ll(control ? pair_xx.size() : 0);
    DgMoments listed = {pair_mean.data(), pair_xx.data(), pair_ll.data(), nullptr, pair_gap.data(), pairs.data(),
                        anchors, dim, 3 * dim, 0, control};

    const DgNoiseKey key = {~0ull, 64999, 7, 0xFFFFFFF0u, 0xFFFFF000u};
    x = output;
    dg_trajectories(&cpu, &chunk, points.data(), pattern(2 * anchors * dim, 1.0f).data(), steps, programs, 2, &key,
                    control % 2, 0);
    for (int round = 0; round < 2; ++round, listed.count = moments.count += rows) {
        dg_step(&cpu, &chunk, round ? output.data() : nullptr, round ? points.data() : nullptr, &steps[round], &key);
        dg_accumulate(&cpu, &chunk, &moments);
        if (control != DG_CONTROL_REGRESSION) dg_accumulate(&cpu, &chunk, &listed);
    }
    const Doubles terms(4 * anchors * dim, 0.5);
    const DgFinish finish = {xx.data(), terms.data(), anchors, dim, 0.01, 0.5};
    const DgFold fold = {fold_mean.data(), fold_abs.data(), fold_m2.data(), fold_floor.data(), 0};
    dg_fold(&cpu, &finish, &fold);

    Doubles results(x.begin(), x.end());
    Floats dots(anchors * rows * rows);
    for (const float* right : {output.data(), points.data()}) {
        dg_row_products(&cpu, output.data(), right, dots.data(), anchors, rows, right == points.data() ? 1 : rows, dim);
        results.insert(results.end(), dots.begin(), dots.end());
    }
    const int64_t slots = 6;
    std::vector<int32_t> partners(dim * slots);
    Floats priors(dim * slots), slopes(anchors * dim * slots), residuals(size), products(anchors * 3 * dim);
    for (int64_t at = 0; at < dim * slots; ++at) partners[at] = int32_t(at * 5 % dim), priors[at] = 0.01f * float(at % 4);
    dg_regress(&cpu, output.data(), x.data(), partners.data(), priors.data(), slopes.data(), residuals.data(), anchors,
               dim, rows, slots);
    dg_listed_products(&cpu, output.data(), x.data(), pairs.data(), products.data(), anchors, dim, rows, 3 * dim);
    const Floats squares = pattern(square, 1.0f), variances(anchors * dim, 0.1f);
    dg_symmetrise(&cpu, squares.data(), variances.data(), xx.data(), anchors, dim, 100.0f, 3.5f);
    for (const Floats* part : {&slopes, &residuals, &products}) results.insert(results.end(), part->begin(), part->end());
    for (const Doubles* part : {&xx, &mean, &xl, &gap, &pair_xx, &pair_ll, &pair_gap, &fold_mean, &fold_abs, &fold_floor})
        results.insert(results.end(), part->begin(), part->end());
    return results;
}

int main(int, char** arguments) {
    uint32_t counter[4] = {0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344};
    philox<ScalarLanes>(counter, 0x299f31d0a4093822ull);
    std::printf("%08x %08x %08x %08x\n", counter[0], counter[1], counter[2], counter[3]);

    const int shapes[][3] = {{1, 1, 9}, {3, 2, 257}, {16, 1, 64}, {37, 3, 71}, {135, 1, 21}};
    for (const auto& shape : shapes) {
        for (int32_t control = 0; control < 3; ++control) {
            const Doubles scalar = exercise(0, shape[0], shape[1], shape[2], control);
            for (int instruction_set = 1; instruction_set < 3; ++instruction_set) {
                const Doubles vector = exercise(instruction_set, shape[0], shape[1], shape[2], control);
                for (size_t i = 0; i < scalar.size(); ++i) {
                    if (std::fabs(vector[i] - scalar[i]) <= 2e-4 * (1 + std::fabs(scalar[i]))) continue;
                    std::printf("dim %d, table %d: %g, not %g\n", shape[0], instruction_set, vector[i], scalar[i]);
                    return 1;
                }
            }
        }
    }
    std::puts("all widths agree");
    std::FILE* const cases = std::fopen(arguments[1], "rb");
    std::printf("%d programs are right\n", replay(cases));
    std::fclose(cases);
}
