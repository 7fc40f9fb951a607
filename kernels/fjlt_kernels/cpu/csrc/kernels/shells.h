// A list is laid out from its centre outwards, so its first blocks lie in a smaller ball than all of it does.
// By the triangle inequality, a query skips those whose ball is beyond its limit. The radii are measured
// here, so no answer depends on that order.
#pragma once

#include "simd/vectors.h"

class Shells {
 public:
  // `radius_of(b)` is the largest distance from the centre to a row of the list's block b.
  template <class Radius>
  void measure(int64_t blocks, Radius radius_of) {
    blocks_ = blocks;
    radii_.assign(ceil_div(blocks, kFloats) * kFloats, kInfinity);
    float radius = 0;
    for (int64_t b = 0; b < blocks; ++b) radii_[b] = radius = greater(radius_of(b), radius);
  }

  // Sorts the queries by the blocks that they skip, so that those of one tile skip alike, and drops those
  // that skip all. Returns how many are left. `beyond(q, radii)` marks the balls that are of no use to q.
  template <class Beyond>
  int64_t sort(int32_t* queries, int64_t count, Beyond beyond) {
    given_.resize(count);
    skips_.resize(count);
    starts_.assign(blocks_ + 2, 0);
    for (int64_t i = 0; i < count; ++i) {
      Ints skipped = {};
      for (size_t b = 0; b < radii_.size(); b += kFloats) skipped -= beyond(queries[i], load(radii_.data() + b));
      given_[i] = {queries[i], std::min<int32_t>(sum(skipped), blocks_)};
      ++starts_[given_[i].second + 1];
    }
    for (int64_t b = 0; b < blocks_; ++b) starts_[b + 1] += starts_[b];
    const int64_t left = starts_[blocks_];
    for (const auto& [query, skip] : given_) {
      const int64_t place = starts_[skip]++;
      queries[place] = query;
      skips_[place] = skip;
    }
    return left;
  }

  const int32_t* skips() const { return skips_.data(); }

 private:
  int64_t blocks_ = 0;
  std::vector<float> radii_;  // of the ball that holds the blocks up to each
  std::vector<std::pair<int32_t, int32_t>> given_;
  std::vector<int32_t> skips_, starts_;
};
