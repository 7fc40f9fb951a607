// The k nearest of each query's candidate rows, by true distance.
#pragma once

#include "simd/vectors.h"
#include "distance.h"

// An unsigned number that sorts as the float does.
FJLT_INLINE uint32_t sortable(float value) {
  const auto bits = load_as<uint32_t>(&value);
  return bits ^ (uint32_t(int32_t(bits) >> 31) | 0x80000000u);
}
FJLT_INLINE float from_sortable(uint32_t key) {
  const uint32_t bits = key ^ (uint32_t(int32_t(~key) >> 31) | 0x80000000u);
  return load_as<float>(&bits);
}

// Sorts by distance, then id. `room` is as long as `items`. Distances that are equal as floats count as ties.
template <class Item>
void sort_neighbours(Item* items, std::common_type_t<Item>* room, int64_t count) {
  if (count <= 256) {
    // Each item's place is the number that are nearer, which takes no branch. Ties go next to it.
    alignas(64) float distances[256 + kFloats];
    alignas(64) int32_t places[256], tied[256];
    for (int64_t i = 0; i < count; ++i) distances[i] = items[i].distance;
    store(distances + count, splat(kInfinity));
    for (int64_t i = 0; i < count; i += kFloats) {
      const Floats own = load(distances + i);
      Ints nearer = {};
      _Pragma("GCC unroll 4") for (int64_t j = 0; j < count; ++j) nearer -= distances[j] < own;
      store(places + i, nearer);
      store(tied + i, Ints{});
    }
    int32_t ties = 0;
    for (int64_t i = 0; i < count; ++i) {
      ties |= tied[places[i]];
      room[places[i] + tied[places[i]]++] = items[i];
    }
    std::copy_n(room, count, items);
    if (!ties) return;
  } else {
    for (int shift = 0; shift < 32; shift += 8, std::swap(items, room)) {
      int64_t starts[257] = {};
      auto digit = [=](const Item& item) { return sortable(float(item.distance) + 0.0f) >> shift & 255; };
      for (int64_t i = 0; i < count; ++i) ++starts[digit(items[i]) + 1];
      for (int d = 1; d < 256; ++d) starts[d] += starts[d - 1];
      for (int64_t i = 0; i < count; ++i) room[starts[digit(items[i])]++] = items[i];
    }
  }
  for (int64_t first = 0, end; first < count; first = end) {
    for (end = first + 1; end < count && float(items[end].distance) == float(items[first].distance);) ++end;
    if (end - first > 1) std::sort(items + first, items + end);
  }
}

// Enough rows to keep about 2 KB in flight.
inline int64_t rows_ahead(const Numbers& data, int64_t dim) {
  return std::min<int64_t>(16, ceil_div(2048, data.row_bytes(dim)));
}

inline int64_t candidates_of(const Rescore& job, int64_t q) { return job.lengths ? job.lengths[q] : job.candidates; }

template <Metric M>
class Rescorer {
  static constexpr int64_t kRun = 256;  // rows that are listed, and then measured

 public:
  explicit Rescorer(const Rescore& job)
      : job_(job),
        ahead_(rows_ahead(job.rows.vectors, job.rows.dim)),
        room_(std::min(2 * job.k, job.candidates + job.pending_end - job.pending_first) + job.k + kRun),
        computer_(job.rows.dim, job.rows.vectors.type),
        found_(room_),
        spare_(room_) {}

  // `measured` has the distances to the query's candidates, or is null.
  void answer(int64_t q, const float* measured) {
    const int32_t* slots = job_.slots + q * job_.stride;
    const int64_t candidates = candidates_of(job_, q), total = candidates + job_.pending_end - job_.pending_first;
    count_ = 0;
    worst_ = kInfinity;
    computer_.hold(job_.queries, q);
    const bool finite = computer_.holds_finite();
    for (int64_t j = 0; job_.known.ids && j < job_.k; ++j)
      if (const int64_t id = job_.known.ids[q * job_.k + j]; id >= 0) keep(job_.known.distances[q * job_.k + j], &id);
    if (count_ == job_.k) worst_ = found_[count_ - 1].distance;
    // A short first run gives a bound, which keeps most of the later rows from being sorted.
    const int64_t first_run = std::min(kRun, 8 * job_.k + 16);
    for (int64_t j = 0; j < total;) {
      int64_t listed = 0;
      for (const int64_t end = std::min(total, j + (j ? kRun : first_run)); j < end; ++j) {
        const int64_t slot = j < candidates ? slots[j] : job_.pending_first + j - candidates;
        require(slot < job_.rows.count, "slots holds a row past the end of vectors");
        if (slot < 0 || !finite || !((job_.lengths && j < candidates) || job_.admits(q, slot))) continue;
        if (job_.work) ++job_.work[q].rescored;
        if (j < candidates) __builtin_prefetch(job_.rows.ids + slot);
        if (measured && j < candidates)
          keep(measured[j], job_.rows.ids + slot);
        else
          run_[listed++] = slot;
      }
      measure(q, listed, j == total);
      if (count_ + kRun > room_ || (j == first_run && j < total)) settle();
    }
    settle();
    for (int64_t j = 0; j < job_.k; ++j) {
      job_.out.distances[q * job_.k + j] = j < count_ ? found_[j].distance : kInfinity;
      job_.out.ids[q * job_.k + j] = j < count_ ? found_[j].id : -1;
    }
  }

 private:
  FJLT_INLINE void keep(float distance, const int64_t* id) {
    if (distance <= worst_) found_[count_++] = {distance, *id};
  }

  FJLT_INLINE void measure(int64_t q, int64_t count, bool last) {
    const Rows& rows = job_.rows;
    // Fetching runs on from this query's rows into the first of the next one's.
    int64_t listed = count;
    if (last && count && job_.stride && !job_.is_being_listed && q + 1 < job_.count)
      for (int64_t j = 0; j < std::min(ahead_, candidates_of(job_, q + 1)); ++j)
        if (const int32_t slot = job_.slots[(q + 1) * job_.stride + j]; 0 <= slot && slot < rows.count)
          run_[listed++] = slot;
    const int64_t bytes = std::min<int64_t>(rows.vectors.row_bytes(rows.dim), 2048);
    for (int64_t j = 0; j < std::min(ahead_, count); ++j) prefetch(row_of(rows.vectors, run_[j], rows.dim), bytes);
    for (int64_t j = 0; j < count; ++j)
      keep(computer_.to(rows.vectors, run_[j], run_[std::min(j + ahead_, listed - 1)]), rows.ids + run_[j]);
  }

  // Keeps the k nearest, in order. A row that was offered twice is kept once.
  void settle() {
    sort_neighbours(found_ + 0, spare_, count_);
    count_ = std::unique(found_ + 0, found_ + count_, [](auto& a, auto& b) { return a.id == b.id; }) - found_;
    count_ = std::min(count_, job_.k);
    if (count_ == job_.k) worst_ = found_[count_ - 1].distance;
  }

  const Rescore& job_;
  const int64_t ahead_, room_;
  DistanceComputer<M> computer_;
  Scratch<Neighbour> found_, spare_;
  int32_t run_[kRun + 16];
  int64_t count_ = 0;
  float worst_ = kInfinity;
};

template <Metric M>
void answer_all(const Rescore& job, int64_t first, int64_t count, const float* measured) {
  const int64_t each = (job.lengths ? job.k : job.candidates) + job.pending_end - job.pending_first;
  const int64_t batch = std::clamp<int64_t>((1 << 19) / (job.rows.dim * each + 1), 1, 16);
  parallel(job.threads, ceil_div(count, batch), [&](Tasks& tasks) {
    Rescorer<M> rescorer(job);
    for (int64_t t; tasks.next(t);)
      for (int64_t q = t * batch; q < std::min(count, (t + 1) * batch); ++q)
        rescorer.answer(first + q, measured ? measured + q * job.candidates : nullptr);
  });
}

// Fills `measured`, which has a row of `candidates` for each of these queries. Each stored row is
// read from memory once, and measured against all the queries that name it, which stay in cache.
template <Metric M>
void measure_by_row(const Rescore& job, int64_t first, int64_t count, int64_t pair_count, float* measured) {
  struct Pair {
    uint32_t row, place;
  };
  const uint32_t candidates = job.candidates;
  const int64_t share = ceil_div(job.rows.count, 2 * job.threads), ahead = rows_ahead(job.queries, job.rows.dim);
  parallel(job.threads, ceil_div(job.rows.count, share), [&](Tasks& tasks) {
    DistanceComputer<M> computer(job.rows.dim, job.queries.type);
    Scratch<Pair> pairs(pair_count + 1), sorted(pair_count);
    Scratch<uint32_t> starts(share + 1);
    auto query_of = [&](int64_t i) { return first + sorted[i].place / candidates; };
    for (int64_t t; tasks.next(t);) {
      const uint32_t low = t * share, rows = std::min(share, job.rows.count - low);
      int64_t mine = 0;
      for (int64_t q = 0; q < count; ++q) {
        const int32_t* slots = job.slots + (first + q) * job.stride;
        for (int64_t j = 0, end = candidates_of(job, first + q); j < end; ++j) {
          const uint32_t row = uint32_t(slots[j]) - low;
          pairs[mine] = {row, uint32_t(q * candidates + j)};
          mine += row < rows && mine < pair_count;
        }
      }
      std::fill(starts + 0, starts + rows + 1, 0u);
      for (int64_t i = 0; i < mine; ++i) ++starts[pairs[i].row + 1];
      for (int64_t row = 0; row < rows; ++row) starts[row + 1] += starts[row];
      for (int64_t i = 0; i < mine; ++i) sorted[starts[pairs[i].row]++] = pairs[i];
      for (int64_t i = 0; i < mine; ++i) {
        if (i == 0 || sorted[i].row != sorted[i - 1].row) computer.hold(job.rows.vectors, low + sorted[i].row);
        measured[sorted[i].place] = computer.to(job.queries, query_of(i), query_of(std::min(i + ahead, mine - 1)));
      }
    }
  });
}

inline int64_t pairs_of(const Rescore& job, int64_t first, int64_t count) {
  int64_t pairs = 0;
  for (int64_t q = first; q < first + count; ++q) {
    const int32_t* slots = job.slots + q * job.stride;
    pairs += job.lengths ? job.lengths[q]
                         : std::count_if(slots, slots + job.candidates, [](int32_t slot) { return slot >= 0; });
  }
  return pairs;
}

template <Metric M>
void rescore_by(const Rescore& job) {
  constexpr int64_t kCached = 1 << 21;  // numbers in the queries of one part, and in their slots
  const int64_t most = std::max<int64_t>(1, kCached / std::max(job.rows.dim, job.candidates));
  const int64_t part = ceil_div(job.count, ceil_div(job.count, most));
  // Going by row pays when rows are long and do not fit the cache, and a part names each twice on average.
  const int64_t bytes = job.rows.vectors.row_bytes(job.rows.dim);
  const bool by_row = M != Metric::hamming && job.stride && bytes >= 512 && part >= 64 && job.rows.count &&
                      pairs_of(job, 0, part) >= 2 * job.rows.count;
  if (!by_row) return answer_all<M>(job, 0, job.count, nullptr);
  Scratch<float> measured(part * job.candidates);
  for (int64_t first = 0; first < job.count; first += part) {
    const int64_t count = std::min(part, job.count - first);
    measure_by_row<M>(job, first, count, pairs_of(job, first, count), measured);
    answer_all<M>(job, first, count, measured);
  }
}

void rescore(const Rescore& job) {
  if (job.count) with_metric(job.rows.metric, [&](auto metric) { rescore_by<metric()>(job); });
}
