// The C interface of the CPU kernels. A function that returns int gives 0, or 1 if memory ran out.
#include <new>

#include "threads.h"

namespace {

const Kernels& kernels_for(const DgCpu& cpu) {
#ifdef DG_X86
    if (cpu.instruction_set == 2) return avx512_kernels;
    if (cpu.instruction_set == 1) return avx2_kernels;
#endif
    (void)cpu;
    return portable_kernels;
}

template <class Body>
int guarded(Body body) {
    try {
        body();
        return 0;
    } catch (const std::bad_alloc&) {
        return 1;
    }
}

}  // namespace

DG_EXPORT int dg_abi_version() { return DG_ABI_VERSION; }

// The best that this processor and this build have: 0 portable, 1 AVX2, 2 AVX-512.
DG_EXPORT int dg_instruction_set() {
#ifdef DG_X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 2 : 1;
#endif
    return 0;
}

// output, shaped like the chunk, and the control's weights, (anchors, dim), may be null.
DG_EXPORT int dg_step(const DgCpu* cpu, const DgChunk* chunk, const float* output, const float* weights,
                      const DgStep* step, const DgNoiseKey* key) {
    return guarded([&] { run_tasks(*cpu, kernels_for(*cpu).step, StepJob{*chunk, output, weights, *step, *key}); });
}

DG_EXPORT int dg_accumulate(const DgCpu* cpu, const DgChunk* chunk, const DgMoments* moments) {
    return guarded([&] {
        const Kernels& kernels = kernels_for(*cpu);
        std::vector<double> means(size_t(moments->anchors * moments->dim * (chunk->control ? 2 : 1)));
        if (!moments->pairs) {
            run_tasks(*cpu, kernels.accumulate, AccumulateJob{*chunk, *moments, means.data(), cpu->threads});
            std::copy(means.begin(), means.end(), moments->mean);
            return;
        }
        const std::unique_ptr<float[]> columns(new float[means.size() * kPairRows]);
        for (int64_t row = 0; row < chunk->trajectories; row += kPairRows) {
            const int64_t rows = std::min(kPairRows, chunk->trajectories - row);
            const PairsJob job = {*chunk, *moments, row, rows, columns.get(), means.data()};
            run_tasks(*cpu, kernels.centre_columns, job);
            run_tasks(*cpu, kernels.multiply_pairs, job);
        }
    });
}

DG_EXPORT int dg_fold(const DgCpu* cpu, const DgFinish* finish, const DgFold* fold) {
    return guarded([&] { run_tasks(*cpu, kernels_for(*cpu).fold, FoldJob{*finish, *fold}); });
}

DG_EXPORT int dg_row_products(const DgCpu* cpu, const float* left, const float* right, float* out, int64_t batch,
                              int64_t left_rows, int64_t right_rows, int64_t length) {
    const RowsJob job = {left, right, out, batch, left_rows, right_rows, length};
    return guarded([&] { run_tasks(*cpu, kernels_for(*cpu).row_products, job); });
}

DG_EXPORT int dg_regress(const DgCpu* cpu, const float* design, const float* responses, const int32_t* partners,
                         const float* priors, float* slopes, float* residuals, int64_t anchors, int64_t dim,
                         int64_t length, int64_t slots) {
    const RegressJob job = {design, responses, partners, priors, slopes, residuals, anchors, dim, length, slots};
    return guarded([&] { run_tasks(*cpu, kernels_for(*cpu).regress, job); });
}

DG_EXPORT int dg_listed_products(const DgCpu* cpu, const float* left, const float* right, const int32_t* pairs,
                                 float* out, int64_t anchors, int64_t dim, int64_t length, int64_t n_pairs) {
    const ListedJob job = {left, right, pairs, out, anchors, dim, length, n_pairs};
    return guarded([&] { run_tasks(*cpu, kernels_for(*cpu).listed_products, job); });
}

DG_EXPORT int dg_symmetrise(const DgCpu* cpu, const float* matrices, const float* variances, double* out,
                            int64_t anchors, int64_t dim, float most_asymmetry, float far_apart) {
    const SymmetryJob job = {matrices, variances, out, anchors, dim, most_asymmetry, far_apart};
    return guarded([&] { run_tasks(*cpu, kernels_for(*cpu).symmetrise, job); });
}

// Each instruction set has its own order for the weights of a matrix. `weight` is (matrices, outputs, inputs).
DG_EXPORT int dg_pack_linear(const DgCpu* cpu, const float* weight, int64_t matrices, int64_t outputs, int64_t inputs,
                             float* packed) {
    for (int64_t at = 0; at < matrices * outputs * inputs; at += outputs * inputs)
        kernels_for(*cpu).pack_linear(weight + at, outputs, inputs, packed + at);
    return 0;
}

// How many trajectories a thread takes through a model at once.
DG_EXPORT int dg_panel(const DgCpu* cpu) { return kernels_for(*cpu).panel; }

// Fills the chunk with the ends of trajectories that start from points, (anchors, dim), less the points'
// own share, which is the same for all of an anchor's trajectories and would cost them precision.
// If `displaced`, the chunk's x holds the offset from its point at which each trajectory starts.
DG_EXPORT int dg_trajectories(const DgCpu* cpu, const DgChunk* chunk, const float* points, const float* weights,
                              const DgStep* steps, const DgProgram* programs, int64_t n_steps,
                              const DgNoiseKey* key, int32_t displaced, int32_t own_programs) {
    return guarded([&] {
        const TrajectoryJob job = {*chunk, points, weights, steps, programs, n_steps, *key, displaced != 0, own_programs != 0};
        run_tasks(*cpu, kernels_for(*cpu).trajectories, job);
    });
}
