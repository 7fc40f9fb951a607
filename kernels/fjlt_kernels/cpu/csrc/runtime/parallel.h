// Threads and scratch memory.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <new>

namespace fjlt {

// Calls body(context) once on each of up to `threads` threads, and rethrows what any of them throws.
void run_on_threads(int threads, void (*body)(void*), void* context);

// With `threads` above 0, the OpenMP regions that this thread starts, such as torch's, run on it alone, and
// `reserved_threads` gives the number that is left for the kernels. 0 undoes that.
void reserve_threads(int threads);
int reserved_threads();

// Asks for huge pages under a large block that is yet to be written: fewer faults and TLB misses.
void prefer_huge_pages(void* start, size_t bytes);

// While a thread has one of these, the tasks that it takes call `poll` ten times a second. If that
// throws, the other threads take no more tasks. This is how Ctrl-C stops a kernel.
class Watch {
 public:
  Watch(void (*poll)(void*), void* context);
  Watch(const Watch&) = delete;
  ~Watch();
  static void check();

 private:
  void (*const poll_)(void*);
  void* const context_;
  Watch* const outer_;
  int64_t due_;
};

// Hands out the numbers below `count`, each once, to whichever thread asks.
class Tasks {
 public:
  explicit Tasks(int64_t count) : count_(count) {}
  bool next(int64_t& task) {
    Watch::check();
    return (task = next_.fetch_add(1, std::memory_order_relaxed)) < count_;
  }
  void cancel() { next_ = count_; }

 private:
  const int64_t count_;
  std::atomic<int64_t> next_{0};
};

// Runs worker(tasks) on every thread, or on this one alone when there is at most one task.
template <class Worker>
void parallel(int threads, int64_t count, Worker worker) {
  struct Context {
    Tasks tasks;
    Worker& worker;
  } context{Tasks(count), worker};
  auto body = [](void* opaque) {
    auto* shared = static_cast<Context*>(opaque);
    try {
      shared->worker(shared->tasks);
    } catch (...) {
      shared->tasks.cancel();
      throw;
    }
  };
  run_on_threads(count > 1 ? threads : 1, body, &context);
}

class SpinLock {
 public:
  void lock() {
    while (held_.exchange(true, std::memory_order_acquire))
      while (held_.load(std::memory_order_relaxed)) {
      }
  }
  void unlock() { held_.store(false, std::memory_order_release); }

 private:
  std::atomic<bool> held_{false};
};

class Holding {
 public:
  explicit Holding(SpinLock& lock) : lock_(lock) { lock.lock(); }
  Holding(const Holding&) = delete;
  ~Holding() { lock_.unlock(); }

 private:
  SpinLock& lock_;
};

// Uninitialised memory on a cache-line boundary.
template <class T>
class Scratch {
 public:
  explicit Scratch(int64_t count) : block_(std::malloc(count * sizeof(T) + 64)) {
    if (!block_) throw std::bad_alloc();
    data_ = reinterpret_cast<T*>((reinterpret_cast<uintptr_t>(block_) + 63) & ~uintptr_t{63});
    prefer_huge_pages(data_, count * sizeof(T));
  }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch() { std::free(block_); }
  operator T*() const { return data_; }

 private:
  void* block_;
  T* data_;
};

}  // namespace fjlt
