// Which rows a query may return. A scan comes back to a query from list to list, when its excluded ids have
// left the cache. So a Bloom filter answers for most rows from one word, in place of a binary search.
#pragma once

#include "simd/vectors.h"

class Eligibility {
 public:
  explicit Eligibility(const Question& job)
      : job_(job), words_(words_for(job.filter.excluded_count)), bits_(job.count * words_) {}

  void start(int64_t q) {
    if (!words_) return;
    std::fill_n(bits_ + q * words_, words_, uint64_t{0});
    const int64_t* ids = job_.filter.excluded + q * job_.filter.excluded_count;
    for (int64_t i = 0; i < job_.filter.excluded_count; ++i) word(q, hash(ids[i])) |= pattern(hash(ids[i]));
  }

  void prefetch_for(int64_t q) const { prefetch(bits_ + q * words_, std::min<int64_t>(words_ * 8, 256)); }

  FJLT_INLINE bool admits(int64_t q, int64_t slot) const {
    if (!words_) return job_.admits(q, slot);
    if (!job_.allows(q, slot)) return false;
    const int64_t id = job_.rows.ids[slot];
    return (~word(q, hash(id)) & pattern(hash(id))) || !job_.excludes(q, id);
  }

 private:
  // 8 to 16 bits an id, of which it sets two.
  static int64_t words_for(int64_t ids) { return ids <= 8 ? 0 : window_of(ids) / 4; }
  static uint64_t hash(int64_t id) { return uint64_t(id) * 0x9e3779b97f4a7c15u; }
  static uint64_t pattern(uint64_t hash) { return uint64_t{1} << (hash >> 58) | uint64_t{1} << (hash >> 52 & 63); }
  uint64_t& word(int64_t q, uint64_t hash) const { return bits_[q * words_ + (hash >> 32 & (words_ - 1))]; }

  const Question& job_;
  const int64_t words_;  // of each query
  Scratch<uint64_t> bits_;
};
