#include "parallel.h"

#include <dlfcn.h>
#include <pthread.h>
#include <sys/mman.h>

#include <chrono>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace fjlt {
namespace {

// We borrow the OpenMP runtime that torch has loaded: its idle threads spin for milliseconds, and
// would take the cores from a pool of our own. GNU's, LLVM's and Intel's all export this entry.
using OpenMpParallel = void (*)(void (*)(void*), void*, unsigned, unsigned);

// An OpenMP pool does not survive a fork: a child that enters it waits for threads that are gone.
std::atomic<bool> forked{false};
const int fork_handler = pthread_atfork(nullptr, nullptr, [] { forked = true; });

struct Job {
  void (*body)(void*);
  void* context;
  std::mutex mutex;
  std::exception_ptr failure;
};

void run_guarded(void* opaque) {
  Job& job = *static_cast<Job*>(opaque);
  try {
    job.body(job.context);
  } catch (...) {
    std::lock_guard<std::mutex> hold(job.mutex);
    job.failure = std::current_exception();
  }
}

void run_on_new_threads(int threads, Job& job) {
  std::vector<std::thread> started;
  started.reserve(threads);
  try {
    for (int i = 1; i < threads; ++i) started.emplace_back(run_guarded, &job);
  } catch (const std::system_error&) {
    // The threads that did start take all the tasks between them.
  }
  run_guarded(&job);
  for (auto& thread : started) thread.join();
}

thread_local Watch* watch = nullptr;

int64_t milliseconds() {
  using namespace std::chrono;
  return duration_cast<std::chrono::milliseconds>(steady_clock::now().time_since_epoch()).count();
}

}  // namespace

Watch::Watch(void (*poll)(void*), void* context)
    : poll_(poll), context_(context), outer_(watch), due_(milliseconds() + 100) {
  watch = this;
}

Watch::~Watch() { watch = outer_; }

void Watch::check() {
  Watch* const own = watch;
  if (!own || milliseconds() < own->due_) return;
  own->poll_(own->context_);
  own->due_ = milliseconds() + 100;
}

void run_on_threads(int threads, void (*body)(void*), void* context) {
  if (threads <= 1) return body(context);
  static const auto openmp = reinterpret_cast<OpenMpParallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  Job job{body, context, {}, {}};
  if (openmp && fork_handler == 0 && !forked)
    openmp(run_guarded, &job, threads, 0);
  else
    run_on_new_threads(threads, job);
  if (job.failure) std::rethrow_exception(job.failure);
}

void prefer_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHuge = 2 << 20;
  if (bytes < 2 * kHuge) return;
  const uintptr_t from = (reinterpret_cast<uintptr_t>(start) + kHuge - 1) & ~(kHuge - 1);
  const uintptr_t to = (reinterpret_cast<uintptr_t>(start) + bytes) & ~(kHuge - 1);
  madvise(reinterpret_cast<void*>(from), to - from, MADV_HUGEPAGE);
#endif
}

}  // namespace fjlt
