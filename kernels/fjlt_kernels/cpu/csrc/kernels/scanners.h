// The two kinds of table that a search scans: 8-bit residuals, and bits. Each thread has a scanner.
#pragma once

#include "simd/vectors.h"
#include "assign.h"
#include "bit_sums.h"
#include "decode.h"
#include "quantise.h"
#include "shortlist.h"
#include "signs.h"
#include "tile.h"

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
  const uint32_t* words;
  uint32_t group_size;  // at most kGroup
  int64_t list_stride, group_stride;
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
        tile_(width_, job.budget.margin, inner_product_, !job.lists.centres.count),
        origin_(width_, 0.0f) {}

  // Keys to all centres: lower bounds where every list within reach is probed, and else estimates.
  void route(int64_t first, int64_t count, float* keys) {
    const Centres& centres = job_.lists.centres;
    const bool bounds = job_.has_true_keys();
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
      const float bonus = 2 * job_.stopping.ip_sigmas * length / std::sqrt(float(width_));
      for (int64_t list = 0; inner_product_ && list < centres.count; ++list)
        keys[list] -= bonus * __builtin_sqrtf(job_.lists.spreads[list]);
    }
  }

  // The largest key of a centre whose ball holds a key within the limit.
  template <class V>
  FJLT_INLINE V reach(const Shortlist& list, float limit, V radius) const {
    if (inner_product_) return limit + 2 * kBallSlack * list.length * radius;
    const V root = radius + __builtin_sqrtf(greater(limit, 0.0f));
    return root * root * kBallSlack;
  }

  // Whether it pays to measure a list's blocks for so many queries.
  bool has_shells(int64_t) const { return job_.table.codec == Codec::int8; }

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
    if (job_.table.codec == Codec::int8) return scan_part(visit, true);
    const int64_t size = UnpackedBlocks::blocks_for(width_);
    for (Visit part = visit; part.own.first < visit.own.end; part.own.first = part.own.end) {
      part.own.end = std::min(visit.own.end, part.own.first + size);
      scan_part(part, part.own.first == visit.own.first);
    }
  }

  // One query's visits, with a first pass on the signs. Only the blocks that it leaves are scanned. They are
  // fetched while the next visit makes its first pass.
  void scan_by_signs(int32_t q, const std::vector<Visit>& visits) {
    if (!signs_) signs_.emplace(job_);
    const float* query = prepared_ + q * width_;
    signs_->hold(query, visits.size());
    auto fetch = [&](const Visit& visit) {
      for (const Blocks& blocks : {visit.own, visit.copies}) signs_->prefetch_for(blocks.first, blocks.end);
      if (const int64_t blocks = std::min<int64_t>(visit.copies.end - visit.copies.first, 64))
        prefetch(homes_at(visit.copies.first), blocks * kBlock * sizeof(int32_t));
      prefetch(centre_of(visit), std::min<int64_t>(width_ * sizeof(float), 2048));
    };
    if (!visits.empty()) fetch(visits[0]);
    for (size_t i = 0; i <= visits.size(); ++i) {
      if (i + 1 < visits.size()) fetch(visits[i + 1]);
      std::swap(left_, earlier_left_);
      left_.clear();
      if (i < visits.size()) first_pass(q, query, visits[i]);
      if (earlier_left_.empty()) continue;
      const auto [residual, to_centre] = approach(query, visits[i - 1]);
      tile_.push(q, residual, to_centre);
      for (int64_t block : earlier_left_)
        scan_blocks<1, false>({block, block + 1}, block >= visits[i - 1].copies.first);
      tile_.size = 0;
    }
  }

 private:
  const float* centre_of(const Visit& visit) const {
    return visit.list < 0 ? origin_.data() : job_.lists.centres.points + visit.list * width_;
  }

  // Leaves the query's residual with the tile, and returns that and its key to the centre.
  FJLT_INLINE std::pair<Residual, float> approach(const float* query, const Visit& visit) {
    const Residual residual = tile_.centre_on(query, inner_product_ ? origin_.data() : centre_of(visit));
    return {residual, inner_product_ ? -2 * dot(query, centre_of(visit), width_) : residual.squares};
  }

  void first_pass(int32_t q, const float* query, const Visit& visit) {
    const Shortlist& list = shortlists_[q];
    const auto [residual, to_centre] = approach(query, visit);
    if (!list.is_open() || to_centre > reach(list, list.current(), job_.lists.radii[visit.list])) return;
    const float last = job_.map.tail ? query[width_ - 1] - centre_of(visit)[width_ - 1] : 0;
    const float head = __builtin_sqrtf(greater(residual.squares - last * last, 0.0f));
    for (const Blocks* blocks : {&visit.own, &visit.copies}) {
      signs_->scan(blocks->first, blocks->end, to_centre, head, list.current(), [&](int64_t block, uint32_t rows) {
        if (blocks == &visit.copies && !from_other_homes(q, block, rows)) return;
        prefetch(codes_ + block * kBlock * width_, std::min<int64_t>(kBlock * width_, 4096));
        prefetch(stats_ + block * 3 * kBlock, 3 * kBlock * sizeof(float));
        left_.push_back(block);
      });
      if (job_.work) tally(job_.work[q].scanned, kBlock * (blocks->end - blocks->first));
    }
    if (job_.work) tally(job_.work[q].lists, visit.fresh);
  }

  static constexpr int64_t kPreview = 64, kMostPreviewed = 24;  // blocks, and the rank

  void unpack(int64_t list, Blocks blocks) {
    if (!unpacked_) unpacked_.emplace(job_);
    if (codes_ != unpacked_->codes || first_block_ != blocks.first) unpacked_->unpack(list, blocks.first, blocks.end);
    codes_ = unpacked_->codes;
    stats_ = unpacked_->stats;
    first_block_ = blocks.first;
  }

  // The first `unseen` queries of the tile scan the list's own blocks.
  void count_work(int unseen, bool starts_a_list, Blocks own, Blocks copies) const {
    for (int j = 0; j < tile_.size; ++j) {
      Work& work = job_.work[tile_.owners[j]];
      tally(work.lists, j < unseen && starts_a_list);
      tally(work.scanned,
            kBlock * ((j < unseen) * (own.end - own.first) + wants_copies_ * (copies.end - copies.first)));
    }
  }

  void scan_part(const Visit& visit, bool is_first_part) {
    const Table& table = job_.table;
    const bool copies = visit.copies.first < visit.copies.end;
    if (visit.fresh && table.codec == Codec::int8)
      prefetch(table.codes + visit.own_for(0).first * kBlock * width_, 1024);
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
      const auto [residual, to_centre] = approach(prepared_ + q * width_, visit);
      const Shortlist& list = shortlists_[q];
      if (list.is_open() && (!visit.prunes || to_centre <= reach(list, list.current(), job_.lists.radii[visit.list]))) {
        shortlists_.prefetch_for(q);
        if (!tile_.size) own = visit.own_for(i);
        tile_.push(q, residual, to_centre);
        unseen += i < visit.fresh;
        wants_copies_ |= !list.all_lists;
      }
      if (tile_.size == kQueries || (tile_.size && i + 1 == visit.count)) {
        if (job_.work) count_work(unseen, is_first_part && visit.list >= 0, own, visit.copies);
        if (table.codec == Codec::packed) unpack(visit.list, visit.own);
        if (unseen && !job_.intervals && job_.budget.rank <= kMostPreviewed && shortlists_.is_blank(tile_.owners[0])) {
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

  template <int N, bool ReadsOn = true>
  FJLT_NOINLINE void scan_blocks(Blocks blocks, bool copies) {
    alignas(64) float keys[N][kTileBlocks * kBlock];
    const uint8_t* const codes = codes_;
    const float* const all_stats = stats_;
    const int64_t first_block = first_block_;
    for (int j = 0; j < N; ++j) take_limit(j);
    by_tiles(blocks.first - first_block, blocks.end - first_block, [&](auto count, int64_t b) FJLT_LAMBDA {
      constexpr int kAll = count() * kParts;
      const float* stats = all_stats + b * 3 * kBlock;
      if (ReadsOn) prefetch(stats + count() * 3 * kBlock, count() * 3 * kBlock * sizeof(float));
      tile_.score<N, count(), ReadsOn>(codes + b * kBlock * width_, stats, [&](int j, int p, Floats part) FJLT_LAMBDA {
        store(keys[j] + p * kFloats, part);
      });
      if (ReadsOn && job_.intervals) return offer_widened(N, first_block + b, kAll, keys[0]);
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
      negated = within >= int32_t(job_.budget.rank) ? greater(-own, negated) : negated;
    }
    return -largest(negated);
  }

  // A limit on keys that lack their base, raised by enough to cover the rounding of that sum.
  float less_base(int j, float limit) const {
    const float base = tile_.base(j);
    return limit - base + (__builtin_fabsf(limit) + __builtin_fabsf(base)) * 0x1p-21f;
  }

  // Of these copies, the ones whose homes the query does not probe.
  FJLT_INLINE uint32_t from_other_homes(uint32_t q, int64_t block, uint32_t rows) const {
    const uint32_t* marks = marks_.words + q / marks_.group_size * marks_.group_stride;
    const uint32_t bit = q % marks_.group_size;
    const int32_t* homes = homes_at(block);
    for (uint32_t left = rows; left; left &= left - 1) {
      const uint32_t home = std::min<uint32_t>(homes[__builtin_ctz(left)], job_.lists.centres.count - 1);
      rows ^= (marks[home * marks_.list_stride] >> bit & 1) << __builtin_ctz(left);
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
    if (copies) rows = from_other_homes(q, block, rows);
    uint16_t listed[2 * kBlock + 2];
    offer_rows(j, block, keys, listed, list_bits(rows, 0, listed));
  }

  // A row's original is within the limit L² if its key, less its offset and 2·L times its spread, is.
  FJLT_NOINLINE void offer_widened(int queries, int64_t block, int parts, const float* keys) {
    const float* const stats = stats_ + (block - first_block_) * 3 * kBlock;
    const float* const offsets = unpacked_->offsets + (block - first_block_) * kBlock;
    const float* const spreads = unpacked_->spreads + (block - first_block_) * kBlock;
    for (int j = 0; j < queries; ++j, keys += kTileBlocks * kBlock) {
      uint32_t rows = 0;
      for (int i = 0; i < parts * kFloats; i += kFloats)
        rows |= lanes_set(load(keys + i) - load(offsets + i) - by_spread_[j] * load(spreads + i) <= tile_.limits[j])
                << i;
      if (!rows) continue;
      const float base = tile_.base(j), length = inner_product_ ? shortlists_[tile_.owners[j]].length : -1;
      uint16_t listed[2 * kBlock + 2];
      shortlists_.offer(
          tile_.owners[j], block * kBlock, listed, list_bits(rows, 0, listed),
          [=](uint32_t row)
              FJLT_LAMBDA { return widened<false>(keys[row] + base, offsets[row], spreads[row], length); },
          [&](uint32_t row) FJLT_LAMBDA {
            const float upper =
                keys[row] + base + 2 * tile_.lowered_by(j, stats + row / kBlock * 3 * kBlock + row % kBlock);
            return widened<true>(upper, offsets[row], spreads[row], length);
          });
      take_limit(j);
    }
  }

  void take_limit(int j) {
    const Shortlist& list = shortlists_[tile_.owners[j]];
    const float limit = list.current();
    tile_.limits[j] = less_base(j, limit);
    if (job_.intervals)
      by_spread_[j] = 2 * (inner_product_ ? list.length : __builtin_sqrtf(std::clamp(limit, 0.0f, 1e30f)));
  }

  FJLT_INLINE void offer_rows(int j, int64_t block, const float* keys, uint16_t* rows, int count) {
    const float* stats = stats_ + (block - first_block_) * 3 * kBlock;
    const float base = tile_.base(j);
    shortlists_.offer(
        tile_.owners[j], block * kBlock, rows, count, [=](uint32_t row) FJLT_LAMBDA { return keys[row] + base; },
        [&](uint32_t row) FJLT_LAMBDA {
          return keys[row] + base + 2 * tile_.lowered_by(j, stats + row / kBlock * 3 * kBlock + row % kBlock);
        });
    take_limit(j);
  }

  const Search& job_;
  const int64_t width_;
  const bool inner_product_;
  const float* const prepared_;
  Shortlists& shortlists_;
  const Marks marks_;
  Tile tile_;
  std::optional<UnpackedBlocks> unpacked_;
  std::optional<SignPass> signs_;
  std::vector<int64_t> left_, earlier_left_;  // the blocks that the first pass has left in two lists
  // Those of the table, or of the unpacked blocks, which start at a later block.
  const uint8_t* codes_ = job_.table.codes;
  const float* stats_ = job_.table.stats;
  int64_t first_block_ = 0;
  bool wants_copies_ = false;
  float by_spread_[kQueries];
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
      for (int j = 0; job_.work && j < size; ++j) {
        tally(job_.work[owners[j]].lists, visit.list >= 0);
        tally(job_.work[owners[j]].scanned, kCodeBlock * (visit.own.end - visit.own_for(done).first));
      }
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
