// A query's product with the principal axes in 8 bits, at four times the rate of float32 or more. It serves
// searches whose keys are estimates, and only those queries whose rounding is small beside what a narrow
// table leaves out anyway.

class RoundedBasis {
 public:
  explicit RoundedBasis(const Search& job)
      : job_(job), map_(job.map), tile_(map_.padded, 0, true), work_(map_.padded), origin_(map_.padded, 0.0f) {}

  // The squared tail is the difference of two sums that are each wrong by about 0.3% of the whole. And a
  // query far out, beside its list's spread, would be moved too far among that list's rows.
  static bool suits(float squares, float tail, float spread) {
    return squares <= 100 * tail * tail && squares <= 32 * spread;
  }

  // Whether it suits most of a few lists' usual rows, and so is worth trying.
  static bool suits(const Search& job) {
    const Centres& centres = job.lists.centres;
    if (!job.map.rounded.codes || !job.map.tail || !centres.count || !(job.params.margin < 1)) return false;
    int votes = 0;
    for (int64_t i = 0; i < 8; ++i) {
      const int64_t list = centres.count * i / 8;
      const float norm = centres.stats[list / kBlock * 3 * kBlock + list % kBlock], spread = job.lists.spreads[list];
      votes += suits(norm * norm + spread, centres.points[(list + 1) * centres.width - 1], spread);
    }
    return votes > 4;
  }

  struct Rounding {
    float squares;  // of the centred query
    float tail;
    float error;  // the expected length of the result's error
  };

  // Preconditions `count` queries into `out`, which starts at the first of them.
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
