// The table probe. The batch is grouped by cell, and threads share out the cells, so a cell's codes
// are read from memory once however many queries want them. Plan, in tables.py, has the rules.

class Prober {
  static constexpr int kGroup = 24;  // queries whose marks share a word: a whole number of tiles
  static_assert(kGroup % kQueries == 0);

 public:
  explicit Prober(const Probe& job)
      : job_(job),
        width_(job.centres.width),
        cells_(job.centres.count),
        stride_(job.centres.blocks.count * kBlock),
        groups_(ceil_div(job.count, kGroup)),
        bounds_(job.count * stride_),
        radii_(stride_),
        firsts_(groups_ * stride_),
        marks_(groups_ * stride_),
        by_cell_(job.homes ? groups_ * stride_ : 0),
        entries_(job.count * Shortlist::room(job)),
        uppers_(job.count * Shortlist::ranks(job)),
        lists_(job.count) {
    for (int64_t c = 0; c < cells_; ++c) {
      check_offsets(job.rows, c);
      if (job.homes) check_offsets(job.copies, c);
      radii_[c] = job.radii[c];
      if (job.sizes[c] <= 0) empty_.push_back(c);
    }
    std::fill(radii_ + cells_, radii_ + stride_, 0.0f);
  }

  void run() {
    by_group([&](Router& router, int64_t group) { choose_first(router, group); });
    scan_marked(true);
    by_group([&](Router& router, int64_t group) { choose_rest(router, group); });
    if (job_.homes) turn_marks();
    scan_marked(false);
    parallel(job_.threads, ceil_div(job_.count, 64), [&](Tasks& tasks) {
      for (int64_t t; tasks.next(t);)
        for (int64_t q = t * 64; q < std::min(job_.count, (t + 1) * 64); ++q) finish(q);
    });
  }

 private:
  static void check_offsets(const Rows& rows, int64_t cell) {
    const int32_t* at = rows.offsets + cell;
    require(0 <= at[0] && at[0] <= at[1] && at[1] <= rows.count, "offsets must rise from 0 to the number of blocks");
  }

  template <class Choose>
  void by_group(Choose choose) {
    pairs_ = 0;
    parallel(job_.threads, groups_, [&](Tasks& tasks) {
      Router router(job_.centres, job_.margin);
      for (int64_t group; tasks.next(group);) choose(router, group);
    });
  }

  void choose_first(Router& router, int64_t group) {
    const int64_t first = group * kGroup, end = std::min(job_.count, first + kGroup);
    std::fill(firsts_ + group * stride_, firsts_ + (group + 1) * stride_, 0u);
    router.bound(job_.queries + first * width_, end - first, bounds_ + first * stride_);
    int64_t pairs = 0;
    for (int64_t q = first; q < end; ++q) {
      Shortlist& list = lists_[q];
      list.entries = entries_ + q * Shortlist::room(job_);
      list.uppers = uppers_ + q * Shortlist::ranks(job_);
      std::fill(list.uppers, list.uppers + Shortlist::ranks(job_), kInfinity);
      list.limit = job_.limits ? job_.limits[q] : kInfinity;
      const float last = job_.queries[(q + 1) * width_ - 1];
      list.tail = job_.tail * last * last;
      float* bounds = bounds_ + q * stride_;
      for (int64_t cell : empty_) bounds[cell] = kInfinity;
      int32_t taken = 0;
      for (int64_t rows = 0; rows < job_.first_rows && taken < job_.first_cells; ++taken) {
        const auto [cell, lowest] = router.nearest(job_.queries + q * width_, bounds);
        if (cell < 0) break;
        if (taken == 0) list.nearest = bounds[cell], list.lowest_bound = lowest;
        bounds[cell] = kInfinity;
        firsts_[group * stride_ + cell] |= 1u << (q - first);
        rows += job_.sizes[cell];
      }
      pairs += job_.visited[q] = taken;
    }
    pairs_ += pairs;
  }

  // Whether a cell's ball reaches within `root` of the query. The 1% covers rounding.
  template <class V>
  static FJLT_INLINE auto touches(V squares, V radius, float root) {
    return squares <= (radius + root) * (radius + root) * 1.01f;
  }
  float root_of(float horizon) const { return __builtin_sqrtf(greater(horizon, 0.0f)) / job_.slack; }

  int64_t count_within(const float* bounds, float threshold) const {
    Ints counts[kParts] = {};
    for (int64_t i = 0; i < stride_; i += kBlock)
      FJLT_UNROLL for (int p = 0; p < kParts; ++p) counts[p] -= load(bounds + i + p * kFloats) <= threshold;
    for (int p = 1; p < kParts; ++p) counts[0] += counts[p];
    return sum(counts[0]);
  }

  // The distance of the last cell within the budget, found by bisection to a few percent in rank.
  float threshold_for(Router& router, int64_t q) {
    constexpr float kLargest = std::numeric_limits<float>::max();
    if (job_.decay == 0 && job_.budget >= cells_) return kLargest;
    const Shortlist& list = lists_[q];
    float* bounds = bounds_ + q * stride_;
    const float rate = job_.decay / greater(list.horizon - list.tail, 1e-30f);
    // Bounds are all low by much the same amount, so they serve, measured from the lowest. Where
    // that amount is large for the horizon, as in a tight cluster far out, true distances must.
    float low = list.lowest_bound, span = lesser(std::log(job_.budget) / rate, kLargest);
    if (list.nearest - low > 0.2f * list.horizon) {
      low = list.nearest;
      for (int64_t cell = 0; cell < cells_; ++cell)
        if (bounds[cell] <= lesser(low + span, kLargest)) bounds[cell] = router.true_squares(job_.queries + q * width_, cell);
    }
    Floats tops = splat(low);
    for (int64_t i = 0; i < stride_; i += kFloats) tops = greater(load(bounds + i) < kInfinity ? load(bounds + i) : splat(low), tops);
    float top = low;
    for (int i = 0; i < kFloats; ++i) top = greater(top, tops[i]);

    const float base = low;
    float high = lesser(top, low + span);
    int64_t inside = 0, outside = cells_;
    for (int step = 0; step < 40 && outside - inside > inside / 16; ++step) {
      const float middle = step ? low + (high - low) / 2 : high;
      const int64_t count = count_within(bounds, middle);
      if ((job_.visited[q] + count) * std::exp(rate * (middle - base)) <= job_.budget)
        low = middle, inside = count;
      else
        high = middle, outside = count;
      if (low == high || (step >= 7 && outside - inside <= 1)) break;
    }
    return inside ? low : -kInfinity;
  }

  void choose_rest(Router& router, int64_t group) {
    const int64_t first = group * kGroup, end = std::min(job_.count, first + kGroup);
    uint32_t* marks = marks_ + group * stride_;
    std::copy_n(firsts_ + group * stride_, stride_, marks);
    int64_t pairs = 0;
    for (int64_t q = first; q < end; ++q) {
      Shortlist& list = lists_[q];
      if (job_.visited[q] == 0) continue;
      list.horizon = lesser(list.ranked(job_), job_.limits ? job_.limits[q] : kInfinity);
      const float threshold = threshold_for(router, q), root = root_of(list.horizon);
      const float* bounds = bounds_ + q * stride_;
      const uint32_t bit = 1u << (q - first);
      Ints counts = {};
      for (int64_t i = 0; i < stride_; i += kFloats) {
        const Floats squares = load(bounds + i);
        const Ints lanes = (squares <= threshold) & touches(squares, load<float>(radii_ + i), root);
        store(marks + i, load(marks + i) | ((Vec<uint32_t>)lanes & bit));
        counts -= lanes;
      }
      job_.visited[q] += sum(counts);
      pairs += sum(counts);
    }
    pairs_ += pairs;
  }

  // A cell's copies come from a few homes, whose marks stay in cache once they lie together.
  void turn_marks() {
    const int64_t run = kBlock * ceil_div(1024, groups_);
    parallel(job_.threads, ceil_div(cells_, run), [&](Tasks& tasks) {
      for (int64_t t; tasks.next(t);)
        for (int64_t cell = t * run; cell < std::min(cells_, (t + 1) * run); ++cell)
          for (int64_t group = 0; group < groups_; ++group) by_cell_[cell * groups_ + group] = marks_[group * stride_ + cell];
    });
  }

  void scan_marked(bool first) {
    // With few cells the threads share out the queries too. Little work is not worth a wake-up.
    const int64_t run = std::clamp<int64_t>(cells_ / (16 * job_.threads), 1, 16), runs = ceil_div(cells_, run);
    const int64_t shares = std::min(groups_, ceil_div(4 * job_.threads, runs)), share = ceil_div(groups_, shares);
    const bool small = double(pairs_) * job_.rows.count * kBlock * width_ < double(cells_) * (1 << 18);
    parallel(small ? 1 : job_.threads, runs * shares, [&](Tasks& tasks) {
      Tile tile(width_);
      Scratch<int32_t> queries(share * kGroup);
      for (int64_t t; tasks.next(t);) {
        const int64_t from = t % shares * share, to = std::min(groups_, from + share);
        for (int64_t cell = t / shares * run; cell < std::min(cells_, (t / shares + 1) * run); ++cell) {
          int64_t count = 0;
          auto collect = [&](auto bits_at) {
            for (int64_t group = from; group < to; ++group)
              for (uint32_t bits = bits_at(group * stride_ + cell); bits; bits &= bits - 1)
                queries[count++] = group * kGroup + __builtin_ctz(bits);
          };
          collect([&](int64_t at) { return first ? firsts_[at] : marks_[at] & ~firsts_[at]; });
          const int64_t fresh = count;
          if (!first && job_.homes) collect([&](int64_t at) { return firsts_[at]; });
          if (count) scan_cell(tile, cell, queries, fresh, count, first);
        }
      }
    });
  }

  // Queries past the `fresh` ones have seen this cell's own rows, and come for its copies.
  void scan_cell(Tile& tile, int64_t cell, const int32_t* queries, int64_t fresh, int64_t count, bool first) {
    const float* centre = job_.centres.points + cell * width_;
    const bool copies = !first && job_.homes;
    if (fresh) prefetch(job_.rows.codes + job_.rows.offsets[cell] * kBlock * width_, 1024);
    if (copies) prefetch(job_.copies.codes + job_.copies.offsets[cell] * kBlock * width_, 1024);
    if (copies) {
      const int32_t* at = job_.copies.offsets + cell;
      prefetch(job_.homes + at[0] * kBlock, std::min<int64_t>(at[1] - at[0], 64) * kBlock * sizeof(int32_t));
    }
    int unseen = 0;
    for (int64_t i = 0; i < count; ++i) {
      const int64_t q = queries[i];
      if (i + 1 < count) {
        prefetch(job_.queries + queries[i + 1] * width_, std::min<int64_t>(width_ * 4, 1024));
        __builtin_prefetch(&lists_[queries[i + 1]]);
      }
      const Residual residual = tile.centre_on(job_.queries + q * width_, centre);
      const Shortlist& list = lists_[q];
      // With true bounds, a limit that has fallen since the cell was chosen can only save work.
      const bool certain = job_.margin >= 1 && job_.slack == 1;
      if (first || copies || touches(residual.squares, radii_[cell], root_of(certain ? list.current() : list.horizon))) {
        __builtin_prefetch(list.uppers);
        tile.push(q, residual, job_.margin);
        unseen += i < fresh;
      }
      if (tile.size == kQueries || (tile.size && i + 1 == count)) {
        with_constant<kQueries>(unseen, [&](auto n) { scan_blocks<n()>(tile, job_.rows, cell); });
        if (copies) with_constant<kQueries>(tile.size, [&](auto n) { scan_blocks<n()>(tile, job_.copies, cell); });
        tile.size = unseen = 0;
      }
    }
  }

  template <int N>
  FJLT_NOINLINE void scan_blocks(Tile& tile, const Rows& rows, int64_t cell) {
    alignas(64) float keys[N][kTileBlocks * kBlock];
    for (int j = 0; j < N; ++j) tile.limits[j] = limit_for(tile, j);
    by_tiles(rows.offsets[cell], rows.offsets[cell + 1], [&](auto count, int64_t b) FJLT_LAMBDA {
      constexpr int kAll = count() * kParts;
      const float* stats = rows.stats + b * 3 * kBlock;
      prefetch(stats + count() * 3 * kBlock, count() * 3 * kBlock * sizeof(float));
      tile.score<N, count()>(rows.codes + b * kBlock * width_, stats,
                             [&](int j, int p, Floats part) FJLT_LAMBDA { store(keys[j] + p * kFloats, part); });
      uint32_t owners = 0;
      FJLT_UNROLL for (int j = 0; j < N; ++j) {
        Floats least = splat(kInfinity);  // An absent row's key is NaN, which `lesser` passes over.
        FJLT_UNROLL for (int p = 0; p < kAll; ++p) least = lesser(load(keys[j] + p * kFloats), least);
        owners |= uint32_t(lanes_set(least <= tile.limits[j]) != 0) << j;
      }
      for (; owners; owners &= owners - 1) offer(tile, __builtin_ctz(owners), rows, b, kAll, keys[__builtin_ctz(owners)]);
    });
  }

  // The limit on keys that lack their base, raised by enough to cover the rounding of that sum.
  float limit_for(const Tile& tile, int j) const {
    const float limit = lists_[tile.owners[j]].current(), base = tile.base(j);
    return limit - base + (__builtin_fabsf(limit) + base) * 0x1p-21f;
  }

  // Of these copies, the ones whose homes the query does not probe.
  FJLT_INLINE uint32_t strangers(uint32_t q, int64_t block, uint32_t rows) const {
    const uint32_t* marks = by_cell_ + q / kGroup;
    for (uint32_t left = rows; left; left &= left - 1) {
      const uint32_t home = std::min<uint32_t>(job_.homes[block * kBlock + __builtin_ctz(left)], cells_ - 1);
      rows ^= (marks[home * groups_] >> q % kGroup & 1) << __builtin_ctz(left);
    }
    return rows;
  }

  FJLT_NOINLINE void offer(Tile& tile, int j, const Rows& table, int64_t block, int parts, const float* keys) {
    Shortlist& list = lists_[tile.owners[j]];
    const float* stats = table.stats + block * 3 * kBlock;
    auto passing = [&]() FJLT_LAMBDA {
      uint32_t rows = 0;
      for (int p = 0; p < parts; ++p) rows |= lanes_set(load(keys + p * kFloats) <= tile.limits[j]) << (p * kFloats);
      return rows;
    };
    const bool copies = &table == &job_.copies;
    const uint32_t passed = copies ? strangers(tile.owners[j], block, passing()) : passing();
    if (!passed) return;
    const uint32_t start = (block + (copies ? job_.rows.count : 0)) * kBlock;  // Copies are numbered after the rows.
    list.lock.lock();
    // All the uppers go in first, so that only rows under the limit that results are listed.
    for (uint32_t rows = job_.rank ? passed : 0; rows; rows &= rows - 1) {
      const int row = __builtin_ctz(rows);
      list.note(job_, keys[row] + tile.base(j) + 2 * tile.lowered_by(j, stats + row / kBlock * 3 * kBlock + row % kBlock));
    }
    list.lower(list.ranked(job_));
    tile.limits[j] = limit_for(tile, j);
    for (uint32_t rows = passed & passing(); rows; rows &= rows - 1)
      list.add(job_, keys[__builtin_ctz(rows)] + tile.base(j), start + __builtin_ctz(rows));
    list.lock.unlock();
  }

  void finish(int64_t q) {
    Shortlist& list = lists_[q];
    list.prune(job_);
    int32_t* found = job_.found + q * job_.keep;
    for (int64_t i = 0, rows = job_.rows.count * kBlock; i < list.count; ++i) {
      const int64_t position = uint32_t(list.entries[i]);
      found[i] = *(position < rows ? job_.rows.slots + position : job_.copies.slots + (position - rows));
    }
    std::fill(found + list.count, found + job_.keep, -1);
    job_.floors[q] = job_.visited[q] ? list.current() : 0;
  }

  const Probe& job_;
  const int64_t width_, cells_, stride_, groups_;
  Scratch<float> bounds_, radii_;
  Scratch<uint32_t> firsts_, marks_;  // [group][cell]: a bit for each query that probes the cell first, or at all
  Scratch<uint32_t> by_cell_;         // marks_ as [cell][group]
  Scratch<uint64_t> entries_;
  Scratch<float> uppers_;
  std::vector<Shortlist> lists_;
  std::vector<int64_t> empty_;
  std::atomic<int64_t> pairs_{0};
};

void probe(const Probe& job) {
  if (job.count) Prober(job).run();
}
