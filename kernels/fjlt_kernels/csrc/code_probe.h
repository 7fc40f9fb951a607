// The nearest byte codes within the cells that each query names. A block holds 64 rows, byte by
// byte, so one vector operation serves many rows, and a block is dropped once all are too far.

constexpr int kCodeParts = kCodeBlock / kBytes;
constexpr int kCodeQueries = 4;

template <Code Kind>
class CodeProber {
  // Bytes whose distances fit one 8-bit sum. Counts saturate instead, which keeps a lower bound.
  static constexpr int64_t kChunk = Kind == Code::bits ? 31 : Kind == Code::counts ? 32 : 128;

  struct alignas(64) Best {
    SpinLock lock;
    std::atomic<int32_t> limit;
  };
  struct Slab {
    int64_t cell, first, end;
  };

 public:
  explicit CodeProber(const CodeProbe& job) : job_(job), heaps_(job.count * job.k), best_(job.count) {
    for (int64_t q = 0; q < job.count; ++q) {
      best_[q].limit = std::min(job.limits[q], 65534);
      std::fill(heaps_ + q * job.k, heaps_ + (q + 1) * job.k, ~uint64_t{0});
    }
    group_by_cell();
  }

  void run() {
    parallel(job_.threads, slabs_.size(), [&](Tasks& tasks) {
      int64_t patience = 16 * 8;
      for (int64_t t; tasks.next(t);) {
        const Slab& slab = slabs_[t];
        const int64_t end = job_.shared ? job_.count : starts_[slab.cell + 1];
        for (int64_t i = job_.shared ? 0 : starts_[slab.cell]; i < end; i += kCodeQueries)
          with_constant<kCodeQueries>(std::min<int64_t>(kCodeQueries, end - i),
                                      [&](auto n) { scan<n()>(slab, &queries_[i], patience); });
      }
    });
    parallel(job_.threads, ceil_div(job_.count, 64), [&](Tasks& tasks) {
      for (int64_t t; tasks.next(t);)
        for (int64_t q = t * 64; q < std::min(job_.count, (t + 1) * 64); ++q) finish(q);
    });
  }

 private:
  void group_by_cell() {
    const int64_t pairs = (job_.shared ? 1 : job_.count) * job_.probes;
    starts_.assign(job_.cell_count + 2, 0);
    for (int64_t i = 0; i < pairs; ++i) {
      require(job_.cells[i] < job_.cell_count, "cells holds a number past the last cell");
      if (job_.cells[i] >= 0) ++starts_[job_.cells[i] + 2];
    }
    const int64_t most = std::clamp<int64_t>((64 << 10) / (job_.width * kCodeBlock), 8, 64);
    for (int64_t cell = 0; cell < job_.cell_count; ++cell) {
      const int64_t first = job_.offsets[cell], end = job_.offsets[cell + 1];
      require(0 <= first && first <= end && end <= job_.blocks, "offsets must rise from 0 to the number of blocks");
      for (int64_t b = first; b < end && starts_[cell + 2]; b += most) slabs_.push_back({cell, b, std::min(end, b + most)});
      starts_[cell + 2] += starts_[cell + 1];
    }
    queries_.resize(job_.shared ? job_.count : starts_.back());
    for (int64_t q = 0; q < job_.count; ++q) {
      if (job_.shared) queries_[q] = q;
      for (int64_t i = q * job_.probes; i < (q + 1) * job_.probes && !job_.shared; ++i)
        if (job_.cells[i] >= 0) queries_[starts_[job_.cells[i] + 1]++] = q;
    }
  }

  // The largest sum over the first `seen` bytes that a row within `limit` can have. Where the
  // coordinates are exchangeable it passes its share by 3.5 sigma + 2 with chance about 1e-4.
  int32_t allowance(int32_t limit, int64_t seen) const {
    if (!job_.exchangeable || limit < 0) return limit;
    const float share = float(limit) * seen / job_.width, spread = Kind == Code::counts ? 5.1f : 3.5f;
    return std::min<int32_t>(limit, share + spread * __builtin_sqrtf(share) + 2);
  }

  template <int N>
  static FJLT_INLINE void add_byte(Bytes (&sums)[N][kCodeParts], const uint8_t* rows, const uint8_t* const* queries, int64_t i) {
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

  // `patience` is 16 times the bytes to add before the first look at the sums. It settles where
  // most blocks can be dropped at that look.
  template <int N>
  FJLT_NOINLINE void scan(const Slab& slab, const int32_t* owners, int64_t& patience) {
    const int64_t width = job_.width;
    const uint8_t* queries[N];
    for (int j = 0; j < N; ++j) queries[j] = job_.queries + owners[j] * width;
    for (int64_t b = slab.first; b < slab.end; ++b) {
      const uint8_t* rows = job_.codes + b * width * kCodeBlock;
      Shorts evens[N][kCodeParts], odds[N][kCodeParts];
      const int64_t first_look = std::min(width, patience / 16);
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
            evens[j][p] = seen ? add_saturating(evens[j][p], even) : even;
            odds[j][p] = seen ? add_saturating(odds[j][p], odd) : odd;
            least = lesser(least, lesser(evens[j][p], odds[j][p]));
          }
          const int32_t most = allowance(best_[owners[j]].limit.load(std::memory_order_relaxed), end);
          near |= uint32_t(most >= 0 && lanes_set((Ints)(least <= uint16_t(most)) != 0)) << j;
        }
        if (end == first_look) patience = std::clamp<int64_t>(patience + (near && end < width ? 4 : -1), 16, 16 * width);
        seen = end;
      }
      for (; near; near &= near - 1) {
        const int j = __builtin_ctz(near);
        offer(owners[j], b, evens[j], odds[j]);
      }
    }
  }

  FJLT_NOINLINE void offer(int64_t q, int64_t block, const Shorts* evens, const Shorts* odds) {
    uint16_t sums[2][kCodeBlock / 2];
    __builtin_memcpy(sums[0], evens, kCodeBlock);
    __builtin_memcpy(sums[1], odds, kCodeBlock);
    Best& best = best_[q];
    uint64_t* heap = heaps_ + q * job_.k;
    best.lock.lock();
    int32_t limit = best.limit.load(std::memory_order_relaxed);
    uint64_t rows = 0;
    for (int odd = 0; odd < 2; ++odd)
      for (int i = 0; i < kCodeBlock / 2; i += kFloats)
        rows |= uint64_t{lanes_set(widen_shorts(sums[odd] + i) <= limit)} << (odd * 32 + i);
    for (; rows; rows &= rows - 1) {
      const int bit = __builtin_ctzll(rows), row = bit % 32 * 2 + bit / 32;
      int64_t distance = sums[bit / 32][bit % 32];
      const int32_t label = job_.labels[block * kCodeBlock + row];
      if (distance > limit || label < 0) continue;
      if (Kind == Code::counts) distance = unsaturated(q, block, row);
      const uint64_t entry = uint64_t(distance) << 32 | uint32_t(label);
      if (distance > limit || entry >= heap[0]) continue;
      replace_largest(heap, job_.k, entry);
      limit = std::min<uint64_t>(limit, heap[0] >> 32);
    }
    best.limit.store(limit, std::memory_order_relaxed);
    best.lock.unlock();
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

  const CodeProbe& job_;
  Scratch<uint64_t> heaps_;
  std::vector<Best> best_;
  std::vector<int64_t> starts_;
  std::vector<int32_t> queries_;
  std::vector<Slab> slabs_;
};

void code_probe(const CodeProbe& job) {
  switch (job.kind) {
    case Code::bits: return CodeProber<Code::bits>(job).run();
    case Code::counts: return CodeProber<Code::counts>(job).run();
    case Code::symbols: return CodeProber<Code::symbols>(job).run();
  }
}
