// Runs a kernel's tasks on several threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <system_error>
#include <thread>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "tasks.h"

// The signature of GOMP_parallel, which the GNU, LLVM and Intel OpenMP runtimes all export.
typedef void (*DgParallel)(void (*work)(void*), void* data, unsigned threads, unsigned flags);

typedef struct {
    // torch's own thread pool, if the caller found it. Its workers spin between calls, so threads
    // of ours would have to fight them for the cores.
    DgParallel parallel;
    int32_t threads, instruction_set;
} DgCpu;

// A U-Net's workspace is too large for malloc to keep, and small pages' faults would take a tenth of each call.
inline void prefer_huge_pages([[maybe_unused]] char* memory, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
    constexpr size_t kHugePage = size_t(1) << 21;
    const size_t skipped = -reinterpret_cast<uintptr_t>(memory) % kHugePage;
    if (bytes >= 4 * kHugePage) madvise(memory + skipped, (bytes - skipped) / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

template <class Job>
struct TaskQueue {
    const Kernel<Job>& kernel;
    const Job& job;
    int64_t tasks, scratch_stride;
    char* scratch;
    std::atomic<int64_t> next_task{0}, next_worker{0};

    static void work(void* self) {
        TaskQueue& queue = *static_cast<TaskQueue*>(self);
        char* own = queue.scratch + queue.next_worker++ * queue.scratch_stride;
        for (int64_t task; (task = queue.next_task++) < queue.tasks;) queue.kernel.run(queue.job, task, own);
    }
};

template <class Job>
void run_tasks(const DgCpu& cpu, const Kernel<Job>& kernel, const Job& job) {
    const Workload workload = kernel.plan(job);
    const int64_t threads = workload.tasks > 1 ? cpu.threads : 1;
    const int64_t line = 64, stride = (workload.scratch_bytes + line - 1) / line * line;
    const std::unique_ptr<char[]> memory(new char[size_t(threads * stride + line)]);
    prefer_huge_pages(memory.get(), size_t(threads * stride));
    char* aligned = memory.get() + (line - reinterpret_cast<uintptr_t>(memory.get()) % line) % line;
    TaskQueue<Job> queue{kernel, job, workload.tasks, stride, aligned};
    if (threads > 1 && cpu.parallel) return cpu.parallel(queue.work, &queue, unsigned(threads), 0);

    std::vector<std::thread> workers;
    workers.reserve(size_t(threads));
    try {
        for (int64_t t = 1; t < std::min(threads, workload.tasks); ++t) workers.emplace_back(queue.work, &queue);
    } catch (const std::system_error&) {
        // The threads that did start take the remaining tasks.
    }
    queue.work(&queue);
    for (std::thread& worker : workers) worker.join();
}
