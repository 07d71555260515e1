// Compiler-specific spellings for code that both the CPU and the CUDA kernels include.
#pragma once

#if defined(__CUDACC__)
#define DG_INLINE __host__ __device__ __forceinline__
#define DG_UNROLL
#define DG_UNROLL_FOUR
#elif defined(_MSC_VER)
#define DG_INLINE __forceinline
#define DG_FLATTEN
#define DG_UNROLL
#define DG_UNROLL_FOUR
#else
#define DG_INLINE inline __attribute__((always_inline))
#define DG_FLATTEN __attribute__((flatten))
#define DG_UNROLL _Pragma("GCC unroll 16")
#define DG_UNROLL_FOUR _Pragma("GCC unroll 4")
#endif
