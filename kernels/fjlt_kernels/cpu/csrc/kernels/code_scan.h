// The nearest byte codes. A block holds 64 rows, byte by byte, so one vector operation serves many
// rows, and a block is dropped once all are too far.

constexpr int kCodeParts = kCodeBlock / kBytes;
constexpr int kCodeQueries = 4;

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

// One query's distances to the rows of a block.
struct BlockSums {
  Shorts evens[kCodeParts], odds[kCodeParts];

  int32_t at(int row) const {
    return load_as<uint16_t>(reinterpret_cast<const char*>(row % 2 ? odds : evens) + row / 2 * 2);
  }

  // A bit for each row that is within the limit.
  FJLT_INLINE uint64_t within(uint16_t limit) const {
    uint64_t rows = 0;
    FJLT_UNROLL for (int p = 0; p < kCodeParts; ++p) {
      // A 32-bit lane holds two even rows and two odd ones.
      const auto even = (Ints)(evens[p] <= limit), odd = (Ints)(odds[p] <= limit);
      const Ints tops[4] = {(even & 1) != 0, (odd & 1) != 0, even < 0, odd < 0};
      FJLT_UNROLL for (int u = 0; u < 4; ++u) for (uint32_t lanes = lanes_set(tops[u]); lanes; lanes &= lanes - 1)
          rows |= uint64_t{1} << (p * kBytes + 4 * __builtin_ctz(lanes) + u);
    }
    return rows;
  }
};

template <Code Kind>
class CodeSummer {
  // Bytes whose distances fit one 8-bit sum. Counts saturate instead, which keeps a lower bound.
  static constexpr int64_t kChunk = Kind == Code::bits ? 31 : Kind == Code::counts ? 32 : 128;

 public:
  CodeSummer(const uint8_t* codes, int64_t width) : codes_(codes), width_(width) {}

  // Calls offer(query, block, sums) where some row's sum over the first `seen` bytes is always
  // within most(query, seen).
  template <int N, class Most, class Offer>
  FJLT_NOINLINE void scan(int64_t first, int64_t last, const uint8_t* const* queries, Most most, Offer offer) {
    const int64_t width = width_;
    for (int64_t b = first; b < last; ++b) {
      const uint8_t* rows = codes_ + b * width * kCodeBlock;
      BlockSums totals[N];
      const int64_t first_look = std::min(width, patience_ / 16);
      uint32_t near = 1;
      int64_t seen = 0;
      while (near && seen < width) {
        Bytes sums[N][kCodeParts] = {};
        const int64_t end = std::min(seen + kChunk, seen < first_look ? first_look : width);
        for (int64_t i = seen; i < end; ++i) add_byte<N>(sums, rows + i * kCodeBlock, queries, i);
        near = end < first_look;
        FJLT_UNROLL for (int j = 0; j < N; ++j) {
          Shorts least = splat(uint16_t{65535});
          FJLT_UNROLL for (int p = 0; p < kCodeParts; ++p) {
            const Shorts even = (Shorts)sums[j][p] & 0xff, odd = (Shorts)sums[j][p] >> 8;
            totals[j].evens[p] = seen ? add_saturating(totals[j].evens[p], even) : even;
            totals[j].odds[p] = seen ? add_saturating(totals[j].odds[p], odd) : odd;
            least = lesser(least, lesser(totals[j].evens[p], totals[j].odds[p]));
          }
          const int32_t limit = most(j, end);
          near |= uint32_t(limit >= 0 && lanes_set((Ints)(least <= uint16_t(limit)) != 0)) << j;
        }
        if (end == first_look)
          patience_ = std::clamp<int64_t>(patience_ + (near && end < width ? 4 : -1), 16, 16 * width);
        seen = end;
      }
      for (; near; near &= near - 1) offer(__builtin_ctz(near), b, totals[__builtin_ctz(near)]);
    }
  }

 private:
  template <int N>
  static FJLT_INLINE void add_byte(Bytes (&sums)[N][kCodeParts], const uint8_t* rows, const uint8_t* const* queries,
                                   int64_t i) {
    if constexpr (Kind == Code::bits) {
      BitCounter parts[kCodeParts];
      FJLT_UNROLL for (int p = 0; p < kCodeParts; ++p) parts[p] = BitCounter::of(load(rows + p * kBytes));
      FJLT_UNROLL for (int j = 0; j < N; ++j) BitCounter::add(sums[j], parts, queries[j][i]);
    } else {
      FJLT_UNROLL for (int j = 0; j < N; ++j) {
        const Bytes query = splat(queries[j][i]);
        FJLT_UNROLL for (int p = 0; p < kCodeParts; ++p) {
          const Bytes row = load(rows + p * kBytes);
          if constexpr (Kind == Code::symbols) sums[j][p] -= (Bytes)(row != query);
          if constexpr (Kind == Code::counts) sums[j][p] = add_saturating(sums[j][p], magnitude(row - query));
        }
      }
    }
  }

  const uint8_t* const codes_;
  const int64_t width_;
  // 16 times the bytes to add before the first look at the sums. It settles where most blocks can
  // be dropped at that look.
  int64_t patience_ = 16 * 8;
};

template <Code Kind>
class CodeScanner {
  struct alignas(64) Best {
    SpinLock lock;
    std::atomic<int32_t> limit;
  };

 public:
  explicit CodeScanner(const CodeScan& job) : job_(job), heaps_(job.count * job.k), best_(job.count) {
    for (int64_t q = 0; q < job.count; ++q) {
      best_[q].limit = std::min(job.limits[q], 65534);
      std::fill(heaps_ + q * job.k, heaps_ + (q + 1) * job.k, ~uint64_t{0});
    }
  }

  void run() {
    const int64_t slab = std::clamp<int64_t>((64 << 10) / (job_.width * kCodeBlock), 8, 64);
    parallel(job_.threads, ceil_div(job_.blocks, slab), [&](Tasks& tasks) {
      CodeSummer<Kind> summer(job_.codes, job_.width);
      for (int64_t t; tasks.next(t);) {
        for (int64_t q = 0; q < job_.count; q += kCodeQueries) {
          const int count = std::min<int64_t>(kCodeQueries, job_.count - q);
          const uint8_t* queries[kCodeQueries];
          for (int j = 0; j < count; ++j) queries[j] = job_.queries + (q + j) * job_.width;
          with_constant<kCodeQueries>(count, [&](auto n) {
            summer.template scan<n()>(
                t * slab, std::min(job_.blocks, (t + 1) * slab), queries,
                [&](int j, int64_t seen)
                    FJLT_LAMBDA { return allowance(best_[q + j].limit.load(std::memory_order_relaxed), seen); },
                [&](int j, int64_t block, const BlockSums& sums) { offer(q + j, block, sums); });
          });
        }
      }
    });
    parallel(job_.threads, ceil_div(job_.count, 64), [&](Tasks& tasks) {
      for (int64_t t; tasks.next(t);)
        for (int64_t q = t * 64; q < std::min(job_.count, (t + 1) * 64); ++q) finish(q);
    });
  }

 private:
  // The largest sum over the first `seen` bytes that a row within `limit` can have. Where the
  // coordinates are exchangeable it passes its share by 3.5 sigma + 2 with chance about 1e-4.
  int32_t allowance(int32_t limit, int64_t seen) const {
    if (!job_.exchangeable || limit < 0) return limit;
    const float share = float(limit) * seen / job_.width, spread = Kind == Code::counts ? 5.1f : 3.5f;
    return std::min<int32_t>(limit, share + spread * __builtin_sqrtf(share) + 2);
  }

  FJLT_NOINLINE void offer(int64_t q, int64_t block, const BlockSums& sums) {
    Best& best = best_[q];
    uint64_t* heap = heaps_ + q * job_.k;
    const Holding holding(best.lock);
    int32_t limit = best.limit.load(std::memory_order_relaxed);
    for (uint64_t rows = sums.within(limit); rows; rows &= rows - 1) {
      const int row = __builtin_ctzll(rows);
      int64_t distance = sums.at(row);
      const int32_t label = job_.labels[block * kCodeBlock + row];
      if (distance > limit || label < 0) continue;
      if (Kind == Code::counts) distance = unsaturated(q, block, row);
      const uint64_t entry = uint64_t(distance) << 32 | uint32_t(label);
      if (distance > limit || entry >= heap[0]) continue;
      replace_largest(heap, job_.k, entry);
      limit = std::min<uint64_t>(limit, heap[0] >> 32);
    }
    best.limit.store(limit, std::memory_order_relaxed);
  }

  int64_t unsaturated(int64_t q, int64_t block, int row) const {
    const uint8_t *query = job_.queries + q * job_.width, *codes = job_.codes + block * job_.width * kCodeBlock + row;
    int64_t total = 0;
    for (int64_t i = 0; i < job_.width; ++i) total += std::abs(int8_t(codes[i * kCodeBlock] - query[i]));
    return total;
  }

  void finish(int64_t q) {
    uint64_t* heap = heaps_ + q * job_.k;
    std::sort(heap, heap + job_.k);
    for (int64_t j = 0; j < job_.k; ++j) {
      job_.distances[q * job_.k + j] = std::min<uint64_t>(heap[j] >> 32, 65535);
      job_.nearest[q * job_.k + j] = int32_t(heap[j]);
    }
  }

  const CodeScan& job_;
  Scratch<uint64_t> heaps_;
  std::vector<Best> best_;
};

void code_scan(const CodeScan& job) {
  switch (job.kind) {
    case Code::bits:
      return CodeScanner<Code::bits>(job).run();
    case Code::counts:
      return CodeScanner<Code::counts>(job).run();
    case Code::symbols:
      return CodeScanner<Code::symbols>(job).run();
  }
}
