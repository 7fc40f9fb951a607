// Finding the centres near a point: 8-bit estimates for all of them, true distances for a few.
#pragma once

#include "simd/vectors.h"
#include "quantise.h"
#include "tile.h"

// The place and the value of the least of `count` numbers, a multiple of 16; -1 if none is finite.
FJLT_INLINE std::pair<int64_t, float> least_of(const float* values, int64_t count) {
  Floats lows[2] = {splat(kInfinity), splat(kInfinity)};
  for (int64_t i = 0; i < count; i += kBlock)
    FJLT_UNROLL for (int p = 0; p < kParts; ++p) lows[p % 2] = lesser(load(values + i + p * kFloats), lows[p % 2]);
  float least = kInfinity;
  for (int i = 0; i < kFloats; ++i) least = lesser(lesser(lows[0][i], lows[1][i]), least);
  if (least == kInfinity) return {-1, least};
  int64_t at = 0;
  while (!lanes_set(load(values + at) == least)) at += kFloats;
  return {at + __builtin_ctz(lanes_set(load(values + at) == least)), least};
}

// Calls visit(i) for each of `count` numbers, a multiple of 16, that is at most `most`.
template <class Visit>
FJLT_INLINE void each_within(const float* values, int64_t count, const float& most, Visit visit) {
  for (int64_t i = 0; i < count; i += kFloats)
    for (uint32_t lanes = lanes_set(load(values + i) <= most); lanes; lanes &= lanes - 1)
      visit(i + __builtin_ctz(lanes));
}

class Router {
 public:
  // A margin of 0 gives estimates, and 1 gives lower bounds.
  Router(const Centres& centres, float margin, bool inner_product)
      : stride(ceil_div(centres.count, kBlock) * kBlock),
        centres_(centres),
        inner_product_(inner_product),
        tile_(centres.width, margin, inner_product),
        origin_(centres.width, 0.0f) {}

  const int64_t stride;

  // Writes a row of `stride` keys for each point.
  void route(const float* points, int64_t count, float* keys) {
    const int64_t width = centres_.width;
    for (int64_t first = 0; first < count; first += kQueries) {
      tile_.size = 0;
      for (int64_t q = first; q < std::min<int64_t>(count, first + kQueries); ++q) {
        const Residual residual = tile_.centre_on(points + q * width, origin_.data());
        tile_.push(0, residual, inner_product_ ? 0 : residual.squares);
      }
      with_constant<kQueries>(tile_.size, [&](auto n) { scan<n()>(keys + first * stride); });
    }
    for (int64_t q = 0; q < count; ++q)
      std::fill(keys + q * stride + centres_.count, keys + (q + 1) * stride, kInfinity);
  }

  float true_key(const float* point, int64_t list) {
    const float* centre = centres_.points + list * centres_.width;
    return inner_product_ ? -2 * dot(point, centre, centres_.width) : tile_.centre_on(point, centre).squares;
  }

  // The nearest centre whose lower bound is finite, or -1, and its true key.
  std::pair<int64_t, float> nearest(const float* point, const float* bounds) {
    const int64_t guess = least_of(bounds, stride).first;
    if (guess < 0) return {-1, kInfinity};
    int64_t best = guess;
    float least = true_key(point, guess);
    if (!(least < kInfinity)) return {-1, kInfinity};
    each_within(bounds, stride, least, [&](int64_t list) {
      const float key = list == guess ? kInfinity : true_key(point, list);
      if (key < least || (key == least && list < best)) least = key, best = list;
    });
    return {best, least};
  }

 private:
  template <int N>
  FJLT_NOINLINE void scan(float* keys) const {
    by_tiles(0, stride / kBlock, [&](auto count, int64_t b) FJLT_LAMBDA {
      tile_.score<N, count()>(centres_.codes + b * kBlock * centres_.width, centres_.stats + b * 3 * kBlock,
                              [&](int j, int p, Floats part) FJLT_LAMBDA {
                                store(keys + j * stride + b * kBlock + p * kFloats, part + tile_.base(j));
                              });
    });
  }

  const Centres& centres_;
  const bool inner_product_;
  Tile tile_;
  const std::vector<float> origin_;
};

void assign(const Assign& job) {
  const int64_t width = job.centres.width, batch = 8 * kQueries;
  parallel(job.threads, ceil_div(job.count, batch), [&](Tasks& tasks) {
    // Rounding errors are spread over all directions, so this share of the worst case is five sigmas.
    Router router(job.centres, std::min(1.0f, 2.5f / std::sqrt(float(width))), false);
    Scratch<float> bounds(kQueries * router.stride);
    for (int64_t t; tasks.next(t);) {
      for (int64_t first = t * batch; first < std::min(job.count, (t + 1) * batch); first += kQueries) {
        const int64_t count = std::min<int64_t>(kQueries, job.count - first);
        router.route(job.points + first * width, count, bounds);
        for (int64_t j = 0; j < count; ++j) {
          if (job.barred) {
            const int64_t barred = job.barred[first + j];
            require(0 <= barred && barred < job.centres.count, "barred holds a number that is no centre's");
            bounds[j * router.stride + barred] = kInfinity;
          }
          const auto [list, squares] = router.nearest(job.points + (first + j) * width, bounds + j * router.stride);
          job.lists[first + j] = std::max<int64_t>(list, 0);
          job.squares[first + j] = squares;
        }
      }
    }
  });
}
