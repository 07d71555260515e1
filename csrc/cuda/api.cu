// The library's exports, as jobs.h declares them.
#include "fold.cuh"
#include "moments.cuh"
#include "step.cuh"

DG_EXPORT int dg_abi_version() { return DG_ABI_VERSION; }

DG_EXPORT int dg_cuda_step(const DgQueue* queue, const DgStepJob* job) { return launch_step(*queue, *job); }

DG_EXPORT int dg_cuda_sums(const DgQueue* queue, const DgSumsJob* job) { return launch_sums(*queue, *job); }

DG_EXPORT int dg_cuda_products(const DgQueue* queue, const DgProductsJob* job) {
    return launch_products(*queue, *job);
}

DG_EXPORT int dg_cuda_pairs(const DgQueue* queue, const DgPairsJob* job) { return launch_pairs(*queue, *job); }

DG_EXPORT int dg_cuda_fold(const DgQueue* queue, const DgFoldJob* job) { return launch_fold(*queue, *job); }

DG_EXPORT const char* dg_cuda_error_text(int error) { return cudaGetErrorString(cudaError_t(error)); }
