#include "parallel.h"

#include <dlfcn.h>
#include <pthread.h>
#include <sys/mman.h>

#include <algorithm>
#include <ctime>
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

int64_t nanoseconds(clockid_t clock = CLOCK_MONOTONIC) {
  timespec now;
  clock_gettime(clock, &now);
  return now.tv_sec * int64_t{1'000'000'000} + now.tv_nsec;
}

// A thread that loses its core to another process holds up the whole team for milliseconds. So once a call
// would have been quicker without its late threads, that many are left out for a while. The while doubles
// each time that they are late again at once, which keeps a passing hiccup cheap.
class Lateness {
 public:
  static constexpr int64_t kLate = 500'000;  // nanoseconds; far more than a wake-up, and under a time slice

  int allowed(int threads, int64_t now) const { return now < until_ ? std::max(1, threads - shed_) : threads; }

  void note(int threads, int late, int64_t worked, int64_t start, int64_t end) {
    late = std::min(late, threads - 1);
    const int64_t lost = end - start - worked / (threads - late);
    if (lost < kLate) return;
    const bool is_again = start < until_ + kAgain;
    factor_ = is_again ? std::min(2 * factor_, kMostFactor) : 1;
    shed_ = late + (start < until_ ? shed_.load() : 0);
    until_ = end + std::min(factor_ * lost, kLongest);
  }

 private:
  static constexpr int64_t kAgain = 30'000'000, kLongest = 500'000'000, kMostFactor = 64;
  std::atomic<int64_t> until_{0}, factor_{1};
  std::atomic<int> shed_{0};
} lateness;

struct Job {
  void (*body)(void*);
  void* context;
  int64_t start;
  std::atomic<int64_t> worked{0};  // processor time, of all the threads
  std::atomic<int> late{0};
  std::mutex mutex{};
  std::exception_ptr failure{};
};

void run_guarded(void* opaque) {
  Job& job = *static_cast<Job*>(opaque);
  const int64_t before = nanoseconds(CLOCK_THREAD_CPUTIME_ID);
  try {
    job.body(job.context);
  } catch (...) {
    std::lock_guard<std::mutex> hold(job.mutex);
    job.failure = std::current_exception();
  }
  const int64_t worked = nanoseconds(CLOCK_THREAD_CPUTIME_ID) - before;
  job.worked += worked;
  job.late += nanoseconds() - job.start - worked > Lateness::kLate;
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
thread_local int reserved = 0, openmp_threads_before = 0;

int64_t milliseconds() { return nanoseconds() / 1'000'000; }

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
  const int64_t start = nanoseconds();
  if ((threads = lateness.allowed(threads, start)) == 1) return body(context);
  static const auto openmp = reinterpret_cast<OpenMpParallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  Job job{body, context, start};
  if (openmp && fork_handler == 0 && !forked)
    openmp(run_guarded, &job, threads, 0);
  else
    run_on_new_threads(threads, job);
  // A thread can also lose its core after its work, while it waits for the others.
  lateness.note(threads, std::max(1, job.late.load()), job.worked, start, nanoseconds());
  if (job.failure) std::rethrow_exception(job.failure);
}

void reserve_threads(int threads) {
  // Unlike torch.set_num_threads, these concern only the calling thread.
  static const auto get = reinterpret_cast<int (*)()>(dlsym(RTLD_DEFAULT, "omp_get_max_threads"));
  static const auto set = reinterpret_cast<void (*)(int)>(dlsym(RTLD_DEFAULT, "omp_set_num_threads"));
  if (!get || !set || (!threads && !reserved)) return;
  if (!reserved) openmp_threads_before = get();
  set(threads ? 1 : openmp_threads_before);
  reserved = threads;
}

int reserved_threads() { return reserved; }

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
