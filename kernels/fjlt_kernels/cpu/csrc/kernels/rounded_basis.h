// The product of queries with the principal axes, in 8 bits. On wide rows the float32 product takes a third
// of a search, and this one takes less than half as long. It serves a query only where the rounding is small
// beside what a narrow table leaves out anyway.
#pragma once

#include "simd/vectors.h"
#include "precondition.h"
#include "tile.h"

class RoundedBasis {
  // The squared tail is the difference of two sums, each of which is wrong by about 0.3% of the query's
  // squared length. So that length may be at most this many times the squared tail.
  static constexpr float kMostOverTail = 100;
  // It may also be at most this many times its list's spread, or rounding would move it too far among the rows.
  static constexpr float kMostOverSpread = 32;
  static constexpr int kTriedLists = 8;

 public:
  struct Rounding {
    float squares;  // the squared length of the centred query
    float tail;
    float error;  // the expected length of the result's error

    bool suits(float spread) const {
      return squares <= kMostOverTail * tail * tail && squares <= kMostOverSpread * spread;
    }
  };

  // Only a search that follows the stopping rule may round. The calibration's own searches have no rule, so the
  // margins that they measure also hold on backends that never round. A limit that is set from known
  // neighbours would lack the room for the error.
  static bool serves(const Search& job) {
    const Centres& centres = job.lists.centres;
    if (!job.map.rounded.codes || !job.map.tail || !centres.count) return false;
    if (job.has_true_keys() || !job.budget.has_reach() || job.known.ids || job.filter.lists) return false;
    // Trying is a loss unless it suits most queries, for which a few lists' usual rows stand.
    int votes = 0;
    for (int64_t i = 0; i < kTriedLists; ++i) {
      const int64_t list = centres.count * i / kTriedLists;
      const float norm = centres.stats[list / kBlock * 3 * kBlock + list % kBlock], spread = job.lists.spreads[list];
      votes += Rounding{norm * norm + spread, centres.points[(list + 1) * centres.width - 1], 0}.suits(spread);
    }
    return 2 * votes > kTriedLists;
  }

  explicit RoundedBasis(const Search& job)
      : job_(job), map_(job.map), tile_(map_.padded, 0, true), work_(map_.padded), origin_(map_.padded, 0.0f) {}

  // Preconditions `count` queries from `first` on. `out` and `roundings` start at the first of them.
  void run(int64_t first, int64_t count, float* out, Rounding* roundings) {
    const Precondition source{job_.queries, job_.count, job_.rows.dim, map_, nullptr, 1};
    const int64_t width = map_.width;
    for (int64_t done = 0; done < count; done += kQueries) {
      tile_.size = 0;
      for (int64_t q = done; q < std::min<int64_t>(count, done + kQueries); ++q) {
        centre_row(source, first + q, work_);
        const Residual residual = tile_.centre_on(work_, origin_.data());
        tile_.push(0, residual, 0);
        roundings[q].squares = residual.squares;
        // Each side's rounding adds a twelfth of its squared step, times the other's squared length.
        const float step = residual.group_norm / kQueryNorm, theirs = map_.rounded.stats[kBlock];
        roundings[q].error = __builtin_sqrtf((step * step + theirs * theirs * residual.squares) * width / 12);
      }
      with_constant<kQueries>(tile_.size, [&](auto n) { multiply<n()>(out + done * width); });
    }
    for (int64_t q = 0; q < count; ++q, out += width) {
      out[width - 1] = 0;
      roundings[q].tail = __builtin_sqrtf(greater(roundings[q].squares - dot(out, out, width), 0.0f));
      out[width - 1] = map_.tail * roundings[q].tail;
    }
  }

 private:
  // The tile's keys are minus twice the products.
  template <int N>
  FJLT_NOINLINE void multiply(float* out) const {
    by_tiles(0, map_.width / kBlock, [&](auto count, int64_t b) FJLT_LAMBDA {
      tile_.score<N, count()>(map_.rounded.codes + b * kBlock * map_.padded, map_.rounded.stats + b * 3 * kBlock,
                              [&](int j, int p, Floats key)
                                  FJLT_LAMBDA { store(out + j * map_.width + b * kBlock + p * kFloats, key * -0.5f); });
    });
  }

  const Search& job_;
  const Preconditioner& map_;
  Tile tile_;
  Scratch<float> work_;
  const std::vector<float> origin_;
};
