// Splits points at medians, so that each aligned run of kLeaf times a power of two is a node of a k-d tree.
#pragma once

#include "simd/vectors.h"
#include "rescore.h"

// As std::nth_element, for distinct keys, with no branch on them while they are many.
inline void select_nth(uint64_t* first, uint64_t* nth, uint64_t* end) {
  for (int rounds = 0; end - first > 4 && rounds < 96; ++rounds) {
    const int64_t count = end - first;
    uint64_t *a = first + count / 4, *b = first + count / 2, *c = end - 1 - count / 4;
    uint64_t* middle = (*a < *b) == (*b < *c) ? b : (*b < *a) == (*a < *c) ? a : c;
    std::swap(*middle, end[-1]);
    const uint64_t pivot = end[-1];
    uint64_t* low = first;
    for (uint64_t* at = first; at < end - 1; ++at) {
      const uint64_t key = *at;
      *at = *low, *low = key;
      low += key < pivot;
    }
    std::swap(*low, end[-1]);
    if (low == nth) return;
    low < nth ? first = low + 1 : end = low;
  }
  std::nth_element(first, nth, end);
}

template <class T>
class Splitter {
 public:
  explicit Splitter(const SpatialOrder& job)
      : job_(job), points_(static_cast<const T*>(job.points.start)), keys_(job.count) {}

  void run() {
    for (int64_t i = 0; i < job_.count; ++i) keys_[i] = i;
    int64_t size = 2 * window_of(job_.count);
    for (; size > job_.run && size > 4096 && size * 8 * job_.threads > job_.count; size /= 2) each_node(size, false);
    each_node(size, true);
    for (int64_t i = 0; i < job_.count; ++i) job_.order[i] = uint32_t(keys_[i]);
  }

 private:
  void each_node(int64_t size, bool descends) {
    parallel(job_.threads, ceil_div(job_.count, size), [&](Tasks& tasks) {
      for (int64_t t; tasks.next(t);) split(t * size, size, descends);
    });
  }

  void split(int64_t first, int64_t size, bool descends) {
    if (size <= job_.run || first >= job_.count) return;
    const int64_t middle = first + size / 2;
    if (middle < job_.count) divide(first, middle, std::min(first + size, job_.count));
    if (descends) split(first, size / 2, true), split(middle, size / 2, true);
  }

  // Only the cloud that has the middle needs dividing. A sample gives its widest axis.
  void divide(int64_t first, int64_t middle, int64_t end) {
    if (const int64_t* clouds = job_.clouds) {
      first = std::lower_bound(clouds + first, clouds + middle, clouds[middle]) - clouds;
      end = std::upper_bound(clouds + middle, clouds + end, clouds[middle]) - clouds;
      if (first == middle || end == middle) return;
    }
    uint64_t* const keys = keys_;
    const int64_t dim = job_.dim, step = 1 + (end - first) / (end - first > 1024 ? 128 : 24);
    int64_t axis = 0;
    T origin = 0, widest = -1;
    for (int64_t each = 0; each < dim; ++each) {
      T low = points_[uint32_t(keys[first]) * dim + each], high = low;
      for (int64_t i = first + step; i < end; i += step) {
        const T value = points_[uint32_t(keys[i]) * dim + each];
        low = std::min(low, value), high = std::max(high, value);
      }
      if (high - low > widest) axis = each, widest = high - low, origin = points_[uint32_t(keys[middle]) * dim + each];
    }
    if constexpr (sizeof(T) == 4) origin = 0;
    for (int64_t i = first; i < end; ++i) {
      const uint32_t place = keys[i];
      keys[i] = uint64_t(sortable(float(points_[place * dim + axis] - origin))) << 32 | place;
    }
    select_nth(keys + first, keys + middle, keys + end);
  }

  const SpatialOrder& job_;
  const T* const points_;
  Scratch<uint64_t> keys_;  // a coordinate above a position
};

void spatial_order(const SpatialOrder& job) {
  job.points.type == Type::f64 ? Splitter<double>(job).run() : Splitter<float>(job).run();
}
