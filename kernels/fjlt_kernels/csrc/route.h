// Finding the centres near a point: 8-bit lower bounds for all of them, true distances for a few.

class Router {
 public:
  // Rounding errors are spread over all directions, so 2.5 / sqrt(width) of the worst case is
  // five standard deviations. A caller that needs certainty passes a margin of 1.
  Router(const Centres& centres, float margin)
      : stride(centres.blocks.count * kBlock),
        centres_(centres),
        margin_(std::min(1.0f, std::max(margin, 2.5f / std::sqrt(float(centres.width))))),
        tile_(centres.width),
        origin_(centres.width, 0.0f) {}

  const int64_t stride;

  // Writes a row of `stride` lower bounds on squared distances for each point.
  void bound(const float* points, int64_t count, float* bounds) {
    const int64_t width = centres_.width;
    for (int64_t first = 0; first < count; first += kQueries) {
      tile_.size = 0;
      for (int64_t q = first; q < std::min<int64_t>(count, first + kQueries); ++q)
        tile_.push(0, tile_.centre_on(points + q * width, origin_.data()), margin_);
      with_constant<kQueries>(tile_.size, [&](auto n) { scan<n()>(bounds + first * stride); });
    }
    for (int64_t q = 0; q < count; ++q)
      std::fill(bounds + q * stride + centres_.count, bounds + (q + 1) * stride, kInfinity);
  }

  float true_squares(const float* point, int64_t cell) {
    return tile_.centre_on(point, centres_.points + cell * centres_.width).squares;
  }

  // The nearest centre whose bound is finite, or -1, and the lowest bound. The bounds that it
  // looks at become true values.
  std::pair<int64_t, float> nearest(const float* point, float* bounds) {
    Floats lows[2] = {splat(kInfinity), splat(kInfinity)};
    for (int64_t i = 0; i < stride; i += kBlock)
      FJLT_UNROLL for (int p = 0; p < kParts; ++p) lows[p % 2] = lesser(load(bounds + i + p * kFloats), lows[p % 2]);
    float least = kInfinity;
    for (int i = 0; i < kFloats; ++i) least = lesser(lesser(lows[0][i], lows[1][i]), least);
    if (least == kInfinity) return {-1, least};

    int64_t best = 0;
    while (!lanes_set(load(bounds + best) == least)) best += kFloats;
    while (bounds[best] != least) ++best;
    const int64_t guess = best;
    const float lowest = least;
    least = bounds[best] = true_squares(point, best);
    if (!(least < kInfinity)) return {-1, least};
    for (int64_t i = 0; i < stride; i += kFloats) {
      for (uint32_t lanes = lanes_set(load(bounds + i) <= least); lanes; lanes &= lanes - 1) {
        const int64_t cell = i + __builtin_ctz(lanes);
        if (cell == guess) continue;
        bounds[cell] = true_squares(point, cell);
        if (bounds[cell] < least || (bounds[cell] == least && cell < best)) least = bounds[best = cell];
      }
    }
    return {best, lowest};
  }

 private:
  template <int N>
  FJLT_NOINLINE void scan(float* bounds) const {
    const Blocks& blocks = centres_.blocks;
    by_tiles(0, blocks.count, [&](auto count, int64_t b) FJLT_LAMBDA {
      tile_.score<N, count()>(blocks.codes + b * kBlock * centres_.width, blocks.stats + b * 3 * kBlock,
                     [&](int j, int p, Floats keys) FJLT_LAMBDA {
                       store(bounds + j * stride + b * kBlock + p * kFloats, keys + tile_.base(j));
                     });
    });
  }

  const Centres& centres_;
  const float margin_;
  Tile tile_;
  const std::vector<float> origin_;
};

void assign(const Assign& job) {
  const int64_t width = job.centres.width, batch = 8 * kQueries;
  parallel(job.threads, ceil_div(job.count, batch), [&](Tasks& tasks) {
    Router router(job.centres, 0);
    Scratch<float> bounds(kQueries * router.stride);
    for (int64_t t; tasks.next(t);) {
      for (int64_t first = t * batch; first < std::min(job.count, (t + 1) * batch); first += kQueries) {
        const int64_t count = std::min<int64_t>(kQueries, job.count - first);
        router.bound(job.points + first * width, count, bounds);
        for (int64_t j = 0; j < count; ++j) {
          if (job.barred) {
            const int64_t barred = job.barred[first + j];
            require(0 <= barred && barred < job.centres.count, "barred holds a number that is no centre's");
            bounds[j * router.stride + barred] = kInfinity;
          }
          const int64_t cell = router.nearest(job.points + (first + j) * width, bounds + j * router.stride).first;
          job.cells[first + j] = std::max<int64_t>(cell, 0);
          job.squares[first + j] = cell < 0 ? kInfinity : bounds[j * router.stride + cell];
        }
      }
    }
  });
}
