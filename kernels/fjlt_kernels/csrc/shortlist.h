// One query's best candidates so far. Threads that probe different cells share it under its lock.

// An unsigned number that sorts as the float does.
FJLT_INLINE uint32_t sortable(float value) {
  const auto bits = load_as<uint32_t>(&value);
  return bits ^ (uint32_t(int32_t(bits) >> 31) | 0x80000000u);
}
FJLT_INLINE float from_sortable(uint32_t key) {
  const uint32_t bits = key ^ (uint32_t(int32_t(~key) >> 31) | 0x80000000u);
  return load_as<float>(&bits);
}

// Moves the entries that are at most `most` to the front, and counts them.
FJLT_INLINE int64_t keep_at_most(uint64_t* entries, int64_t count, uint64_t most) {
  int64_t kept = 0;
  for (int64_t i = 0; i < count; ++i) {
    const uint64_t entry = entries[i];
    entries[kept] = entry;
    kept += entry <= most;
  }
  return kept;
}

// Replaces the largest value of a full binary max-heap by a smaller one.
template <class T>
FJLT_INLINE void replace_largest(T* heap, int64_t size, T value) {
  int64_t at = 0;
  for (int64_t child = 1; child < size; child = 2 * at + 1) {
    child += child + 1 < size && heap[child + 1] > heap[child];
    if (!(heap[child] > value)) break;
    heap[at] = heap[child];
    at = child;
  }
  heap[at] = value;
}

struct OneBack {
  static constexpr int at(int i, int n) { return n - 1 + i; }
};

struct alignas(64) Shortlist {
  SpinLock lock;
  std::atomic<float> limit;  // Keys above this are of no use.
  float horizon;             // The limit as the first cells left it; it chooses the other cells.
  float nearest, lowest_bound;  // The nearest centre's distance, and the least bound on any's.
  float tail;                   // What the plan's tail adds to the limit.
  int32_t count = 0;
  uint64_t* entries;  // key, then position; room(job) of them
  float* uppers;      // the `rank` smallest upper estimates: in order if they are few, else a max-heap

  static int64_t room(const Probe& job) { return job.keep + job.keep / 2 + 4 * job.rank + kBlock; }

  static int64_t ranks(const Probe& job) { return ceil_div(job.rank, kBlock) * kBlock; }
  static bool is_sorted(const Probe& job) { return job.rank <= 16 * kFloats; }

  float current() const { return limit.load(std::memory_order_relaxed); }
  void lower(float to) { limit.store(lesser(to, current()), std::memory_order_relaxed); }

  FJLT_INLINE void note(const Probe& job, float upper) {
    if (!is_sorted(job)) {
      if (upper < uppers[0]) replace_largest(uppers, job.rank, upper);
      return;
    }
    // An insertion with no branch to mispredict: each place takes the middle of three values.
    const Floats value = lesser(splat(upper), splat(kInfinity));
    Floats before = splat(-kInfinity);
    for (float *at = uppers, *end = uppers + job.rank; at < end; at += kFloats) {
      const Floats own = load(at);
      store(at, lesser(own, greater(shuffle<OneBack>(before, own), value)));
      before = own;
    }
  }

  FJLT_INLINE void add(const Probe& job, float key, uint32_t position) {
    entries[count++] = uint64_t{sortable(key)} << 32 | position;
    if (count == room(job)) prune(job);
  }

  float ranked(const Probe& job) const {
    return job.rank ? greater(uppers[is_sorted(job) ? job.rank - 1 : 0], 0.0f) * job.stretch + tail : kInfinity;
  }

  void prune(const Probe& job) {
    count = keep_at_most(entries, count, uint64_t{sortable(current())} << 32 | 0xffffffffu);
    if (count < job.keep) return;
    std::nth_element(entries, entries + job.keep - 1, entries + count);
    count = job.keep;
    lower(from_sortable(entries[count - 1] >> 32));
  }
};
