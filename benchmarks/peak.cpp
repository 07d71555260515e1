// Nothing but independent fused multiply-adds, on vectors of LANES floats: the most that a core can do.
typedef float Vector __attribute__((vector_size(4 * LANES)));

// Enough chains to fill every pipe, and few enough to stay in registers.
#if defined(__aarch64__) || LANES == 16
constexpr int kChains = 24;
#else
constexpr int kChains = 12;
#endif

// Returns the floating-point operations done. `sink` keeps the compiler from dropping them.
extern "C" double multiply_adds(long rounds, float* sink) {
    const Vector factor = Vector{} + sink[0], other = Vector{} + sink[1];
    Vector sums[kChains];
    for (int chain = 0; chain < kChains; ++chain) sums[chain] = other * float(chain);
    for (long round = 0; round < rounds; ++round) {
#pragma GCC unroll 24
        for (int chain = 0; chain < kChains; ++chain) sums[chain] += factor * sums[chain];
    }
    for (int chain = 0; chain < kChains; ++chain)
        for (int lane = 0; lane < LANES; ++lane) sink[0] += sums[chain][lane];
    return 2.0 * LANES * kChains * double(rounds);
}
