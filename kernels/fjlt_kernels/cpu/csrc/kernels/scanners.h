// The two kinds of table that a search scans: 8-bit residuals, and bits. Each thread has a scanner.

struct Blocks {
  int64_t first, end;
};

// The queries that come to a list. Those past the `fresh` ones have seen its own rows, and come for
// its copies. A flat table's `list` is -1.
struct Visit {
  int64_t list;
  Blocks own, copies;
  const int32_t* queries;
  int64_t fresh, count;
  bool prunes;                     // whether a query may skip a list whose ball is beyond its limit
  const int32_t* skips = nullptr;  // If given, each query needs none of so many first blocks. They rise.

  Blocks own_for(int64_t i) const { return {own.first + (skips ? skips[i] : 0), own.end}; }
};

// Which lists each query probes: a bit for it, in a word for its group.
struct Marks {
  static constexpr int kGroup = 24;
  static_assert(kGroup % kQueries == 0);
  const uint32_t* by_list;
  int64_t groups;
};

// Writes the places of the set bits, plus `first`, and returns how many they are. It may write two more:
// the usual few then take no branch.
FJLT_INLINE int list_bits(uint64_t bits, int first, uint16_t* places) {
  const int count = __builtin_popcountll(bits);
  do {
    FJLT_UNROLL for (int i = 0; i < 2; ++i, bits &= bits - 1)* places++ =
        first + __builtin_ctzll(bits | uint64_t{1} << 63);
  } while (bits);
  return count;
}

class ResidualScanner {
 public:
  static constexpr int kRows = kBlock;

  ResidualScanner(const Search& job, const float* prepared, Shortlists& shortlists, Marks marks)
      : job_(job),
        width_(job.table.width),
        inner_product_(job.rows.metric == Metric::ip),
        prepared_(prepared),
        shortlists_(shortlists),
        marks_(marks),
        tile_(width_, job.params.margin, inner_product_, !job.lists.centres.count),
        origin_(width_, 0.0f) {}

  // Keys to all centres: lower bounds where every list within reach is probed, and else estimates.
  void route(int64_t first, int64_t count, float* keys) {
    const Centres& centres = job_.lists.centres;
    const bool bounds =
        job_.params.margin >= 1 && !job_.params.rule && !job_.features && job_.params.log_n_probe == kInfinity;
    Router router(centres, bounds, inner_product_);
    router.route(prepared_ + first * width_, count, keys);
    for (int64_t q = first; q < first + count; ++q, keys += router.stride) {
      const float length = shortlists_[q].length;
      const auto [nearest, least] = least_of(keys, router.stride);
      if (nearest < 0) continue;
      // Where rounding is large beside the gaps that matter, as in a tight cluster far out, the near
      // centres get true keys.
      const float spread = job_.lists.spreads[nearest],
                  norm = centres.stats[nearest / kBlock * 3 * kBlock + nearest % kBlock];
      const float noise = 0.004f * length * norm;
      const float gaps = inner_product_ ? 4 * length * std::sqrt(spread / width_)
                                        : std::sqrt(spread) * std::sqrt(greater(least, spread));
      if (!bounds && noise > 0.05f * gaps)
        each_within(keys, router.stride, lesser(least + 12 * noise, 1e38f),
                    [&](int64_t list) { keys[list] = router.true_key(prepared_ + q * width_, list); });
      // By inner product, a list with more spread is likelier to hold a large one.
      const float bonus = 2 * kIpSigmas * length / std::sqrt(float(width_));
      for (int64_t list = 0; inner_product_ && list < centres.count; ++list)
        keys[list] -= bonus * __builtin_sqrtf(job_.lists.spreads[list]);
    }
  }

  // The largest key of a centre whose ball holds a key within the limit. The 1% covers rounding.
  template <class V>
  FJLT_INLINE V reach(const Shortlist& list, float limit, V radius) const {
    if (inner_product_) return limit + 2.02f * list.length * radius;
    const V root = radius + __builtin_sqrtf(greater(limit, 0.0f));
    return root * root * 1.01f;
  }

  // Whether it pays to measure a list's blocks for so many queries.
  bool has_shells(int64_t) const { return job_.table.stats; }

  float radius_of(int64_t, int64_t block) const {
    const float* stats = job_.table.stats + block * 3 * kBlock;
    Floats radii = {};
    for (int i = 0; i < kBlock; i += kFloats) {
      const Floats norms = load(stats + i), lengths = inner_product_ ? norms + load(stats + 2 * kBlock + i) : norms;
      radii = greater(norms < kInfinity ? lengths : Floats{}, radii);
    }
    return largest(radii);
  }

  // Packed rows are unpacked once for all the queries that visit them.
  void scan(const Visit& visit) {
    if (job_.table.stats) return scan_part(visit);
    const int64_t size = Slab::blocks_for(width_);
    for (Visit part = visit; part.own.first < visit.own.end; part.own.first = part.own.end) {
      part.own.end = std::min(visit.own.end, part.own.first + size);
      scan_part(part);
    }
  }

 private:
  static constexpr int64_t kPreview = 64, kMostPreviewed = 24;  // blocks, and the rank

  void unpack(int64_t list, Blocks blocks) {
    if (!slab_) slab_.emplace(job_);
    if (codes_ != slab_->codes || first_block_ != blocks.first) slab_->unpack(list, blocks.first, blocks.end);
    codes_ = slab_->codes;
    stats_ = slab_->stats;
    first_block_ = blocks.first;
  }

  void scan_part(const Visit& visit) {
    const Table& table = job_.table;
    const float* centre = visit.list < 0 ? origin_.data() : job_.lists.centres.points + visit.list * width_;
    const bool copies = visit.copies.first < visit.copies.end;
    if (visit.fresh && table.stats) prefetch(table.codes + visit.own_for(0).first * kBlock * width_, 1024);
    if (copies) {
      prefetch(table.codes + visit.copies.first * kBlock * width_, 1024);
      prefetch(homes_at(visit.copies.first),
               std::min<int64_t>(visit.copies.end - visit.copies.first, 64) * kBlock * sizeof(int32_t));
    }
    if (job_.is_filtered() && visit.list >= 0)
      for (const Blocks& blocks : {visit.own, visit.copies})
        prefetch(table.slots + blocks.first * kBlock, std::min<int64_t>(blocks.end - blocks.first, 32) * kBlock * 4);
    int unseen = 0;
    Blocks own = visit.own;
    for (int64_t i = 0; i < visit.count; ++i) {
      const int64_t q = visit.queries[i];
      if (i + 1 < visit.count) {
        prefetch(prepared_ + visit.queries[i + 1] * width_, std::min<int64_t>(width_ * 4, 4096));
        __builtin_prefetch(&shortlists_[visit.queries[i + 1]]);
      }
      const float* query = prepared_ + q * width_;
      const Residual residual = tile_.centre_on(query, inner_product_ ? origin_.data() : centre);
      const float to_centre = inner_product_ ? -2 * dot(query, centre, width_) : residual.squares;
      const Shortlist& list = shortlists_[q];
      if (list.is_open() && (!visit.prunes || to_centre <= reach(list, list.current(), job_.lists.radii[visit.list]))) {
        shortlists_.prefetch_for(q);
        if (!tile_.size) own = visit.own_for(i);
        tile_.push(q, residual, to_centre);
        unseen += i < visit.fresh;
        wants_copies_ |= !list.all_lists;
      }
      if (tile_.size == kQueries || (tile_.size && i + 1 == visit.count)) {
        if (!table.stats) unpack(visit.list, visit.own);
        if (unseen && job_.params.rank <= kMostPreviewed && shortlists_.is_blank(tile_.owners[0])) {
          const Blocks first{own.first, std::min(own.end, own.first + kPreview)};
          with_constant<kQueries>(unseen, [&](auto n) { preview<n()>(first); });
          own.first = first.end;
        }
        with_constant<kQueries>(unseen, [&](auto n) { scan_blocks<n()>(own, false); });
        if (copies && wants_copies_)
          with_constant<kQueries>(tile_.size, [&](auto n) { scan_blocks<n()>(visit.copies, true); });
        tile_.size = unseen = 0;
        wants_copies_ = false;
      }
    }
  }

  const int32_t* homes_at(int64_t block) const {
    return job_.lists.homes + (job_.lists.copies - (job_.table.blocks - block) * kBlock);
  }

  template <int N>
  FJLT_NOINLINE void scan_blocks(Blocks blocks, bool copies) {
    alignas(64) float keys[N][kTileBlocks * kBlock];
    const uint8_t* const codes = codes_;
    const float* const all_stats = stats_;
    const int64_t first_block = first_block_;
    for (int j = 0; j < N; ++j) tile_.limits[j] = limit_for(j);
    by_tiles(blocks.first - first_block, blocks.end - first_block, [&](auto count, int64_t b) FJLT_LAMBDA {
      constexpr int kAll = count() * kParts;
      const float* stats = all_stats + b * 3 * kBlock;
      prefetch(stats + count() * 3 * kBlock, count() * 3 * kBlock * sizeof(float));
      tile_.score<N, count()>(codes + b * kBlock * width_, stats,
                              [&](int j, int p, Floats part) FJLT_LAMBDA { store(keys[j] + p * kFloats, part); });
      uint32_t owners = 0;
      FJLT_UNROLL for (int j = 0; j < N; ++j) {
        Floats least = splat(kInfinity);  // An absent row's key is NaN, which `lesser` passes over.
        FJLT_UNROLL for (int p = 0; p < kAll; ++p) least = lesser(load(keys[j] + p * kFloats), least);
        owners |= uint32_t(lanes_set(least <= tile_.limits[j]) != 0) << j;
      }
      for (; owners; owners &= owners - 1)
        offer(__builtin_ctz(owners), first_block + b, kAll, keys[__builtin_ctz(owners)], copies);
    });
  }

  // With no limit, a query would take in every row that is among the nearest so far. So its first blocks
  // are all scored before any is offered.
  template <int N>
  FJLT_NOINLINE void preview(Blocks blocks) {
    alignas(64) float keys[N][kPreview * kBlock];
    const int64_t count = blocks.end - blocks.first;
    const uint8_t* const codes = codes_ + (blocks.first - first_block_) * kBlock * width_;
    const float* const stats = stats_ + (blocks.first - first_block_) * 3 * kBlock;
    by_tiles(0, count, [&](auto n, int64_t b) FJLT_LAMBDA {
      prefetch(stats + (b + n()) * 3 * kBlock, n() * 3 * kBlock * sizeof(float));
      tile_.score<N, n()>(codes + b * kBlock * width_, stats + b * 3 * kBlock,
                          [&](int j, int p, Floats part)
                              FJLT_LAMBDA { store(keys[j] + b * kBlock + p * kFloats, part); });
    });
    for (int j = 0; j < N; ++j) offer_previewed(j, blocks, keys[j]);
  }

  // The rows that would be within the limit if all were eligible go first, together. Mostly that settles it.
  FJLT_NOINLINE void offer_previewed(int j, Blocks blocks, float* keys) {
    constexpr float kNoRow = std::numeric_limits<float>::quiet_NaN();
    const int64_t q = tile_.owners[j], size = (blocks.end - blocks.first) * kBlock;
    const float* const stats = stats_ + (blocks.first - first_block_) * 3 * kBlock;
    const float hoped = shortlists_.limit_with(q, ranked_upper(j, keys, stats, size / kBlock));
    const float limit = less_base(j, hoped);
    std::fill(keys + size, keys + ceil_div(size, 64) * 64, kNoRow);
    uint16_t rows[kPreview * kBlock + 2];
    int count = 0;
    for (int first = 0; first < size; first += 64) {
      uint64_t bits = 0;
      FJLT_UNROLL for (int i = 0; i < 64; i += kFloats) bits |= uint64_t{lanes_set(load(keys + first + i) <= limit)}
                                                                << i;
      count += list_bits(bits, first, rows + count);
    }
    offer_rows(j, blocks.first, keys, rows, count);
    if (shortlists_[q].current() <= hoped) return;
    for (int i = 0; i < size; i += kFloats) store(keys + i, load(keys + i) <= limit ? splat(kNoRow) : load(keys + i));
    for (int first = 0; first < size; first += 2 * kBlock)
      offer(j, blocks.first + first / kBlock, 2 * kParts, keys + first, false);
  }

  // A bound on the rank-th upper: the rows are dealt into 32 heaps, and this is the rank-th of their least.
  FJLT_NOINLINE float ranked_upper(int j, const float* keys, const float* stats, int64_t blocks) const {
    alignas(64) float least[2 * kBlock];
    std::fill_n(least, 2 * kBlock, kInfinity);
    for (int64_t b = 0; b < blocks; ++b, keys += kBlock, stats += 3 * kBlock) {
      FJLT_UNROLL for (int i = 0; i < kBlock; i += kFloats) {
        const Floats uppers = load(keys + i) + tile_.base(j) + 2 * tile_.lowered_by<Floats>(j, stats + i);
        store(least + b % 2 * kBlock + i, lesser(uppers, load(least + b % 2 * kBlock + i)));
      }
    }
    Floats negated = splat(-kInfinity);
    FJLT_UNROLL for (int i = 0; i < 2 * kBlock; i += kFloats) {
      const Floats own = load(least + i);
      Ints within = {};
      for (float other : least) within -= other <= own;
      negated = within >= int32_t(job_.params.rank) ? greater(-own, negated) : negated;
    }
    return -largest(negated);
  }

  // A limit on keys that lack their base, raised by enough to cover the rounding of that sum.
  float less_base(int j, float limit) const {
    const float base = tile_.base(j);
    return limit - base + (__builtin_fabsf(limit) + __builtin_fabsf(base)) * 0x1p-21f;
  }
  float limit_for(int j) const { return less_base(j, shortlists_[tile_.owners[j]].current()); }

  // Of these copies, the ones whose homes the query does not probe.
  FJLT_INLINE uint32_t strangers(uint32_t q, int64_t block, uint32_t rows) const {
    const uint32_t* marks = marks_.by_list + q / Marks::kGroup;
    const int32_t* homes = homes_at(block);
    for (uint32_t left = rows; left; left &= left - 1) {
      const uint32_t home = std::min<uint32_t>(homes[__builtin_ctz(left)], job_.lists.centres.count - 1);
      rows ^= (marks[home * marks_.groups] >> q % Marks::kGroup & 1) << __builtin_ctz(left);
    }
    return rows;
  }

  FJLT_NOINLINE void offer(int j, int64_t block, int parts, const float* keys, bool copies) {
    const int64_t q = tile_.owners[j];
    const float base = tile_.base(j), twin = shortlists_[q].twin_key;
    uint32_t rows = 0;
    for (int p = 0; p < parts; ++p) {
      const Floats part = load(keys + p * kFloats);
      rows |= lanes_set((part <= tile_.limits[j]) & (part + base != twin)) << (p * kFloats);
    }
    if (!rows) return;
    if (copies) rows = strangers(q, block, rows);
    uint16_t listed[2 * kBlock + 2];
    offer_rows(j, block, keys, listed, list_bits(rows, 0, listed));
  }

  FJLT_INLINE void offer_rows(int j, int64_t block, const float* keys, uint16_t* rows, int count) {
    const float* stats = stats_ + (block - first_block_) * 3 * kBlock;
    const float base = tile_.base(j);
    shortlists_.offer(
        tile_.owners[j], block * kBlock, rows, count, [=](uint32_t row) FJLT_LAMBDA { return keys[row] + base; },
        [&](uint32_t row) FJLT_LAMBDA {
          return keys[row] + base + 2 * tile_.lowered_by(j, stats + row / kBlock * 3 * kBlock + row % kBlock);
        });
    tile_.limits[j] = limit_for(j);
  }

  const Search& job_;
  const int64_t width_;
  const bool inner_product_;
  const float* const prepared_;
  Shortlists& shortlists_;
  const Marks marks_;
  Tile tile_;
  std::optional<Slab> slab_;
  // Those of the table, or of the slab, which starts at a later block.
  const uint8_t* codes_ = job_.table.codes;
  const float* stats_ = job_.table.stats;
  int64_t first_block_ = 0;
  bool wants_copies_ = false;
  const std::vector<float> origin_;
};

// Keys are the true distances.
class BitScanner {
 public:
  static constexpr int kRows = kCodeBlock;

  BitScanner(const Search& job, const float*, Shortlists& shortlists, Marks)
      : job_(job), width_(job.table.width), shortlists_(shortlists), summer_(job.table.codes, width_) {}

  void route(int64_t first, int64_t count, float* keys) {
    const int64_t lists = job_.lists.centres.count, stride = ceil_div(lists, kBlock) * kBlock;
    BitSummer summer(job_.lists.centres.codes, width_);
    std::fill_n(keys, count * stride, kInfinity);
    for (int64_t done = 0; done < count; done += kCodeQueries) {
      const int size = std::min<int64_t>(kCodeQueries, count - done);
      const uint8_t* queries[kCodeQueries];
      for (int j = 0; j < size; ++j) queries[j] = query(first + done + j);
      auto write = [&](int j, int64_t block, const BlockSums& sums) {
        float* own = keys + (done + j) * stride + block * kCodeBlock;
        for (int row = 0, end = std::min<int64_t>(kCodeBlock, lists - block * kCodeBlock); row < end; ++row)
          own[row] = sums.at(row);
      };
      with_constant<kCodeQueries>(size, [&](auto n) {
        summer.scan<n()>(0, ceil_div(lists, kCodeBlock), queries, [](int) { return 65535; }, write);
      });
    }
  }

  template <class V>
  FJLT_INLINE V reach(const Shortlist&, float limit, V radius) const {
    return radius + limit;
  }

  bool has_shells(int64_t queries) const { return queries >= 16; }

  float radius_of(int64_t list, int64_t block) const {
    const uint8_t* centre = job_.lists.centres.bits + list * width_;
    const int32_t* slots = job_.table.slots + block * kCodeBlock;
    int32_t radius = 0;
    auto note = [&](int, int64_t, const BlockSums& sums) {
      for (int row = 0; row < kCodeBlock; ++row) radius = std::max(radius, slots[row] < 0 ? 0 : sums.at(row));
    };
    BitSummer(job_.table.codes, width_).scan<1>(block, block + 1, &centre, [](int) { return 65535; }, note);
    return radius;
  }

  void scan(const Visit& visit) {
    for (int64_t done = 0; done < visit.fresh; done += kCodeQueries) {
      const int size = std::min<int64_t>(kCodeQueries, visit.fresh - done);
      const int32_t* owners = visit.queries + done;
      const uint8_t* queries[kCodeQueries];
      int32_t limits[kCodeQueries];
      for (int j = 0; j < size; ++j) queries[j] = query(owners[j]), limits[j] = limit_of(owners[j]);
      with_constant<kCodeQueries>(size, [&](auto n) {
        summer_.scan<n()>(
            visit.own_for(done).first, visit.own.end, queries, [&](int j) FJLT_LAMBDA { return limits[j]; },
            [&](int j, int64_t block, const BlockSums& sums) { limits[j] = offer(owners[j], block, sums, limits[j]); });
      });
    }
  }

 private:
  const uint8_t* query(int64_t q) const { return static_cast<const uint8_t*>(job_.queries.start) + q * width_; }
  int32_t limit_of(int64_t q) const { return std::floor(greater(lesser(shortlists_[q].current(), 65534.0f), -1.0f)); }

  FJLT_NOINLINE int32_t offer(int64_t q, int64_t block, const BlockSums& sums, int32_t limit) {
    uint64_t rows = sums.within(limit);
    const int32_t* slots = job_.table.slots + block * kCodeBlock;
    for (uint64_t left = rows; left; left &= left - 1)
      rows ^= uint64_t(slots[__builtin_ctzll(left)] < 0) << __builtin_ctzll(left);
    auto key = [&](int row) FJLT_LAMBDA { return float(sums.at(row)); };
    uint16_t listed[kCodeBlock + 2];
    shortlists_.offer(q, block * kCodeBlock, listed, list_bits(rows, 0, listed), key, key);
    return limit_of(q);
  }

  const Search& job_;
  const int64_t width_;
  Shortlists& shortlists_;
  BitSummer summer_;
};
