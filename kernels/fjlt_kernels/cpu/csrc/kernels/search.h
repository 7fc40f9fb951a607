// A whole search of one table: precondition, route, scan, rescore. The batch is grouped by list, and
// threads share out the lists, so a list's codes are read from memory once however many queries want them.
// A small batch has few queries for each list. There, each thread takes whole queries, with a first pass on signs.
#pragma once

#include "simd/vectors.h"
#include "assign.h"
#include "distance.h"
#include "precondition.h"
#include "probe_rule.h"
#include "rescore.h"
#include "rounded_basis.h"
#include "scanners.h"
#include "shells.h"
#include "shortlist.h"

template <class Scanner>
class Searcher {
  static constexpr int kGroup = Marks::kGroup;
  static constexpr bool kBits = std::is_same_v<Scanner, BitScanner>;

 public:
  explicit Searcher(const Search& job)
      : job_(job),
        lists_(job.lists.centres.count),
        stride_(ceil_div(lists_, kBlock) * kBlock),
        by_query_(job.table.signs && job.budget.rank && !job.units),
        group_size_(by_query_ ? ceil_div(job.count, job.threads * ceil_div(job.count, job.threads * kQueries))
                              : kGroup),
        groups_(ceil_div(job.count, group_size_)),
        copies_(job.lists.copies && job.budget.probes),
        prunes_(job.has_true_keys()),
        rounds_(!kBits && RoundedBasis::serves(job)),
        prepared_(kBits ? 0 : job.count * job.table.width),
        keys_(job.count * stride_),
        radii_(stride_),
        firsts_(groups_ * stride_),
        marks_(groups_ * stride_),
        by_list_(turns_marks() ? groups_ * stride_ : 0),
        nearest_(job.count),
        shortlists_(job) {
    if (lists_) check_lists();
  }

  void run() {
    if constexpr (!kBits)
      if (by_query_) return run_by_query();
    if (!kBits && !rounds_) precondition({job_.queries, job_.count, job_.rows.dim, job_.map, prepared_, job_.threads});
    by_group([&](Scanner& scanner, int64_t group) { start(scanner, group); });
    if (lists_) {
      if (job_.budget.rank) scan_marked(true);
      if (job_.units) {
        for (int64_t q = 0; q < job_.count; ++q) job_.units[q] = unit_of(q);
        return;
      }
      count_crowds();
      by_group([&](Scanner& scanner, int64_t group) { choose_rest(scanner, group); });
      if (turns_marks()) turn_marks();
      scan_marked(false);
    } else {
      scan_flat();
    }
    finish();
  }

 private:
  void check_lists() {
    const int32_t* offsets = job_.lists.offsets;
    int32_t falls = offsets[0] < 0 || offsets[2 * lists_] > job_.table.blocks;
    for (int64_t i = 0; i < 2 * lists_; ++i) falls |= offsets[i] > offsets[i + 1];
    require(!falls, "offsets must rise from 0 to the number of blocks");
    require((job_.table.blocks - offsets[lists_]) * Scanner::kRows == job_.lists.copies,
            "offsets and homes disagree on the copies");
    std::copy_n(job_.lists.radii, lists_, radii_ + 0);
    std::fill(radii_ + lists_, radii_ + stride_, 0.0f);
    for (int64_t list = 0; list < lists_; ++list)
      if (job_.lists.sizes[list] <= 0) empty_.push_back(list);
  }

  bool turns_marks() const { return copies_ && groups_ > 1 && !by_query_; }
  Scanner new_scanner() {
    const uint32_t size = group_size_;
    return Scanner(job_, prepared_, shortlists_,
                   turns_marks() ? Marks{by_list_, size, groups_, 1} : Marks{marks_, size, 1, stride_});
  }
  int64_t end_of(int64_t group) const { return std::min(job_.count, (group + 1) * group_size_); }

  template <class Work>
  void by_group(Work work, bool is_shared = true) {
    pairs_ = 0;
    parallel(is_shared ? job_.threads : 1, groups_, [&](Tasks& tasks) {
      Scanner scanner = new_scanner();
      for (int64_t group; tasks.next(group);) work(scanner, group);
    });
  }

  // Opens the shortlists of preconditioned queries, and computes their keys to the centres.
  void route(Scanner& scanner, int64_t first, int64_t end) {
    for (int64_t q = first; q < end; ++q) shortlists_.start(q, kBits ? nullptr : prepared_ + q * job_.table.width);
    if (lists_ && !job_.filter.lists) scanner.route(first, end - first, keys_ + first * stride_);
  }

  // Preconditions the queries with the rounded basis and routes them. Those that it does not suit start again.
  void round_and_route(Scanner& scanner, int64_t first, int64_t end) {
    const int64_t dim = job_.rows.dim, width = job_.table.width;
    RoundedBasis::Rounding roundings[kGroup];
    RoundedBasis(job_).run(first, end - first, prepared_ + first * width, roundings);
    route(scanner, first, end);
    int64_t unsuited[kGroup], count = 0;
    for (int64_t q = first; q < end; ++q) {
      const int64_t nearest = least_of(keys_ + q * stride_, stride_).first;
      if (nearest >= 0 && roundings[q - first].suits(job_.lists.spreads[nearest]))
        shortlists_[q].error += roundings[q - first].error;
      else
        unsuited[count++] = q;
    }
    if (!count) return;
    Scratch<float> given(count * dim), prepared(count * width);
    for (int64_t i = 0; i < count; ++i)
      std::copy_n(static_cast<const float*>(job_.queries.start) + unsuited[i] * dim, dim, given + i * dim);
    precondition({{given, Type::f32}, count, dim, job_.map, prepared, 1});
    for (int64_t i = 0; i < count; ++i) {
      std::copy_n(prepared + i * width, width, prepared_ + unsuited[i] * width);
      route(scanner, unsuited[i], unsuited[i] + 1);
    }
  }

  void start(Scanner& scanner, int64_t group) {
    const int64_t first = group * group_size_, end = end_of(group), width = job_.table.width;
    rounds_ ? round_and_route(scanner, first, end) : route(scanner, first, end);
    if (!lists_) return;
    std::fill_n(firsts_ + group * stride_, stride_, 0u);
    std::vector<std::pair<int64_t, float>> taken;
    for (int64_t q = first; q < end; ++q) {
      Shortlist& shortlist = shortlists_[q];
      float* keys = keys_ + q * stride_;
      if (job_.filter.lists) {  // The least key lets no bound pass over the query's one list.
        require(uint32_t(job_.filter.lists[q]) < lists_, "lists holds a number that is no centre's");
        std::fill_n(keys, stride_, kInfinity);
        keys[job_.filter.lists[q]] = std::numeric_limits<float>::lowest();
      }
      for (int64_t list : empty_) keys[list] = kInfinity;
      taken.clear();
      for (int64_t rows = 0; job_.budget.rank && shortlist.is_open() && rows < job_.budget.first_rows;) {
        const auto [list, key] = least_of(keys, stride_);
        if (list < 0) break;
        taken.emplace_back(list, key);
        keys[list] = kInfinity;
        firsts_[group * stride_ + list] |= 1u << (q - first);
        rows += job_.lists.sizes[list];
      }
      for (const auto& [list, key] : taken) keys[list] = key;
      pairs_ += shortlist.first_lists = taken.size();
      if (taken.empty()) continue;
      nearest_[q] = taken[0].first;
      if (kBits || !job_.map.tail || !(job_.budget.tail_noise > 0)) continue;
      const float tail = shortlist.tail, theirs = job_.lists.centres.points[(nearest_[q] + 1) * width - 1];
      const float usual = theirs * lesser(shortlist.length / __builtin_sqrtf(job_.lists.spreads[nearest_[q]]), 1.0f);
      shortlist.allowance =
          job_.budget.tail_noise * tail * greater(tail, theirs) +
          job_.margins.long_tail_slope * theirs * greater(tail - job_.margins.long_tail_from * usual, 0.0f);
    }
  }

  void count_crowds() {
    if (!job_.budget.has_reach() || job_.count <= job_.stopping.crowd_spare) return;
    crowds_.assign(stride_, 0);
    for (int64_t group = 0; group < groups_; ++group)
      for (int64_t list = 0; list < stride_; ++list)
        crowds_[list] += __builtin_popcount(firsts_[group * stride_ + list]);
  }

  float crowding(int64_t q) const {
    if (crowds_.empty()) return 1;
    const float share = float(job_.count) * shortlists_[q].first_lists / (lists_ - empty_.size());
    const float excess = crowds_[nearest_[q]] / (job_.stopping.crowd_factor * share + job_.stopping.crowd_spare);
    return lesser(std::sqrt(greater(excess, 1.0f)), job_.budget.probes->most_crowding);
  }

  float unit_of(int64_t q) const {
    const float upper = shortlists_.ranked_upper(q);
    if (!shortlists_[q].first_lists || !(upper < kInfinity)) return kInfinity;
    const float nearest = keys_[q * stride_ + nearest_[q]], spread = job_.lists.spreads[nearest_[q]];
    if (job_.rows.metric != Metric::ip) return unit_by_distance(job_.stopping, upper, nearest, spread);
    const float sigma = 2 * shortlists_[q].length * std::sqrt(spread / job_.table.width);
    return sigma + job_.stopping.ip_slope * greater(upper - nearest, 0.0f);
  }

  // The key of the last list to probe.
  float threshold_for(int64_t q) const {
    constexpr float kAll = std::numeric_limits<float>::max();
    const float unit = unit_of(q);
    if (!job_.budget.probes || !(unit < kInfinity)) return kAll;
    const Probes& probes = *job_.budget.probes;
    const float *keys = keys_ + q * stride_, nearest = keys[nearest_[q]];
    // Past this many lists it is cheaper to probe them all, and so to need no copies.
    const float most = (lists_ - empty_.size()) * (1 - float(job_.lists.copies) / (job_.table.blocks * Scanner::kRows));
    if (probes.reach > 0) {
      const float key = key_in_reach(job_.stopping, keys, stride_, nearest, probes.reach * unit * crowding(q));
      return count_within(keys, stride_, key) < most ? key : kAll;
    }
    if (!(probes.n_probe < most)) return kAll;
    if (probes.n_probe < shortlists_[q].first_lists + 1) return -kInfinity;
    return key_of_rank(keys, stride_, nearest, int64_t(probes.n_probe));
  }

  void choose_rest(Scanner& scanner, int64_t group) {
    uint32_t* marks = marks_ + group * stride_;
    std::copy_n(firsts_ + group * stride_, stride_, marks);
    Ints counts = {};
    for (int64_t q = group * group_size_; q < end_of(group); ++q) {
      Shortlist& shortlist = shortlists_[q];
      const float threshold = threshold_for(q);
      if (job_.intervals) shortlist.lower(job_.caps[q]);
      const float limit = shortlist.current();
      if (!shortlist.is_open()) continue;
      shortlist.all_lists = threshold == std::numeric_limits<float>::max();
      if (shortlist.all_lists && shortlists_.gives_up(q)) continue;
      const float* keys = keys_ + q * stride_;
      const uint32_t bit = 1u << q % group_size_;
      for (int64_t i = 0; i < stride_; i += kFloats) {
        Ints lanes = load(keys + i) <= threshold;
        if (prunes_) lanes &= load(keys + i) <= scanner.reach(shortlist, limit, load<float>(radii_ + i));
        store(marks + i, load(marks + i) | ((Vec<uint32_t>)lanes & bit));
        counts -= lanes;
      }
    }
    pairs_ += sum(counts);
  }

  // The lists that these words mark for the query, nearest first.
  void list_visits(const int32_t& q, const uint32_t* marks, bool first, std::vector<Visit>& visits) const {
    const int32_t* offsets = job_.lists.offsets;
    const uint32_t bit = 1u << q % group_size_, *firsts = firsts_ + q / group_size_ * stride_;
    const bool copies = copies_ && !first && !shortlists_[q].all_lists;
    visits.clear();
    for (int64_t i = 0; i < stride_; i += kFloats) {
      for (uint32_t lanes = lanes_set((load(marks + i) & bit) != 0); lanes; lanes &= lanes - 1) {
        const int64_t list = i + __builtin_ctz(lanes);
        const bool fresh = first || !(firsts[list] & bit);
        const Blocks own{offsets[list], offsets[list + fresh]},
            others{offsets[lists_ + list], offsets[lists_ + list + copies]};
        visits.push_back({list, own, others, &q, fresh, 1, !first});
      }
    }
    const float* keys = keys_ + q * stride_;
    std::sort(visits.begin(), visits.end(), [=](const Visit& a, const Visit& b) {
      return std::pair(sortable(keys[a.list]), a.list) < std::pair(sortable(keys[b.list]), b.list);
    });
  }

  // What the first pass skips depends on the limit, and so on the order of the lists. Here that order is fixed.
  void run_by_query() {
    const int64_t dim = job_.rows.dim;
    by_group([&](Scanner& scanner, int64_t group) {
      const int64_t first = group * group_size_;
      const Numbers queries{row_of(job_.queries, first, dim), job_.queries.type};
      if (!rounds_)
        precondition({queries, end_of(group) - first, dim, job_.map, prepared_ + first * job_.table.width, 1});
      start(scanner, group);
      std::vector<Visit> visits;
      for (int32_t q = first; q < end_of(group); ++q) {
        list_visits(q, firsts_ + group * stride_, true, visits);
        for (const Visit& visit : visits) scanner.scan(visit);
      }
    });
    count_crowds();
    by_group([&](Scanner& scanner, int64_t group) { choose_rest(scanner, group); }, job_.count > 2 * kGroup);
    Scratch<int32_t> lengths(job_.count);
    std::fill_n(lengths + 0, job_.count, 0);
    const Rescore rescoring{job_, shortlists_.slots(), lengths, shortlists_.room, 2 * shortlists_.room, true};
    parallel(job_.threads, job_.count, [&](Tasks& tasks) {
      Scanner scanner = new_scanner();
      std::vector<Visit> visits;
      with_metric(job_.rows.metric, [&](auto metric) {
        Rescorer<metric()> rescorer(rescoring);
        for (int64_t task; tasks.next(task);) {
          const int32_t q = task;
          list_visits(q, marks_ + q / group_size_ * stride_, false, visits);
          scanner.scan_by_signs(q, visits);
          lengths[q] = shortlists_.finish(q);
          rescorer.answer(q, nullptr);
        }
      });
    });
  }

  // A list's copies come from a few homes, whose marks stay in cache once they lie together.
  void turn_marks() {
    const int64_t run = kBlock * ceil_div(1024, groups_);
    parallel(job_.threads, ceil_div(lists_, run), [&](Tasks& tasks) {
      for (int64_t t; tasks.next(t);)
        for (int64_t group = 0; group < groups_; ++group)
          for (int64_t list = t * run; list < std::min(lists_, (t + 1) * run); ++list)
            by_list_[list * groups_ + group] = marks_[group * stride_ + list];
    });
  }

  // Little work is not worth a wake-up. The threads of a single query also contend for its shortlist.
  int threads_for(double blocks) const {
    const double least = job_.count == 1 ? 1 << 23 : 1 << 21;  // multiply-adds
    return blocks * Scanner::kRows * job_.table.width < least ? 1 : job_.threads;
  }

  void scan_marked(bool first) {
    // With few lists the threads share out the queries too.
    const int threads = threads_for(double(pairs_) * job_.table.blocks / lists_);
    const int64_t run = std::clamp<int64_t>(lists_ / (16 * threads), 1, groups_ > 1 ? 16 : 128),
                  runs = ceil_div(lists_, run);
    const int64_t shares = std::min(groups_, ceil_div(4 * threads, runs)), share = ceil_div(groups_, shares);
    const int32_t* offsets = job_.lists.offsets;
    const uint32_t* marks = first ? firsts_ : marks_;
    parallel(threads, runs * shares, [&](Tasks& tasks) {
      Scanner scanner = new_scanner();
      Shells shells;
      Scratch<int32_t> queries(share * kGroup);
      for (int64_t t; tasks.next(t);) {
        const int64_t from = t % shares * share, to = std::min(groups_, from + share);
        for (int64_t list = t / shares * run; list < std::min(lists_, (t / shares + 1) * run); ++list) {
          if (groups_ == 1 && !marks[list]) continue;
          int64_t count = 0;
          auto collect = [&](auto bits_at) {
            for (int64_t group = from; group < to; ++group)
              for (uint32_t bits = bits_at(group * stride_ + list); bits; bits &= bits - 1)
                queries[count++] = group * kGroup + __builtin_ctz(bits);
          };
          collect([&](int64_t at) { return first ? firsts_[at] : marks_[at] & ~firsts_[at]; });
          const int64_t fresh = count;
          const bool copies = copies_ && !first;
          if (copies) collect([&](int64_t at) { return firsts_[at]; });
          const Blocks own{offsets[list], offsets[list + 1]},
              others{offsets[lists_ + list], offsets[lists_ + list + copies]};
          Visit visit{list, own, others, queries, fresh, count, !first};
          if (count && !first && prunes_ && !copies && scanner.has_shells(count)) {
            shells.measure(own.end - own.first, [&](int64_t b) { return scanner.radius_of(list, own.first + b); });
            visit.fresh = visit.count = shells.sort(queries, count, [&](int64_t q, Floats radii) FJLT_LAMBDA {
              return keys_[q * stride_ + list] > scanner.reach(shortlists_[q], shortlists_[q].current(), radii);
            });
            visit.skips = shells.skips();
          }
          if (visit.count) scanner.scan(visit);
          if (count > 64) Watch::check();
        }
      }
    });
  }

  // Each group of queries has its own equal part of the table, which it reads in pieces that fit the cache.
  void scan_flat() {
    const Table& table = job_.table;
    const int64_t each = job_.count / table.groups, blocks = table.blocks / table.groups;
    const int64_t piece = ceil_div(256 << 10, table.width * Scanner::kRows), pieces = ceil_div(blocks, piece);
    const int threads = threads_for(double(job_.count) * blocks);
    const int64_t share = kGroup * std::clamp<int64_t>(job_.count / (kGroup * 4 * threads), 1, 8),
                  shares = ceil_div(each, share);
    const int64_t parts = std::clamp<int64_t>(std::max<int64_t>(threads / (table.groups * shares), pieces / 256), 1,
                                              std::max<int64_t>(pieces, 1));
    parallel(threads, table.groups * shares * parts, [&](Tasks& tasks) {
      Scanner scanner = new_scanner();
      Scratch<int32_t> queries(share);
      for (int64_t t; tasks.next(t);) {
        const int64_t part = t / (table.groups * shares), group = t / shares % table.groups;
        const int64_t first = t % shares * share, count = std::min(share, each - first);
        for (int64_t i = 0; i < count; ++i) queries[i] = group * each + first + i;
        for (int64_t s = pieces * part / parts; s < pieces * (part + 1) / parts; ++s) {
          const Blocks own{group * blocks + s * piece, group * blocks + std::min(blocks, (s + 1) * piece)};
          scanner.scan({-1, own, {}, queries, count, count, false});
        }
      }
    });
  }

  void finish() {
    Scratch<int32_t> lengths(job_.count);
    parallel(job_.threads, ceil_div(job_.count, 32), [&](Tasks& tasks) {
      std::vector<Neighbour> room;
      for (int64_t t; tasks.next(t);) {
        for (int64_t q = t * 32; q < std::min(job_.count, (t + 1) * 32); ++q) {
          lengths[q] = shortlists_.finish(q);
          if (!job_.within || job_.intervals) continue;
          std::vector<Neighbour>& found = (*job_.within)[q];
          room.resize(found.size());
          sort_neighbours(found.data(), room.data(), found.size());
        }
      }
    });
    const int64_t longest = *std::max_element(lengths + 0, lengths + job_.count);
    if (!job_.within) rescore({job_, shortlists_.slots(), lengths, longest, 2 * shortlists_.room});
  }

  const Search& job_;
  const int64_t lists_, stride_;
  const bool by_query_;
  const int64_t group_size_, groups_;
  const bool copies_;
  const bool prunes_;  // Estimates of the keys to centres are no bounds, so with those only the scan prunes.
  const bool rounds_;  // whether the queries are multiplied by the rounded basis
  Scratch<float> prepared_, keys_, radii_;
  Scratch<uint32_t> firsts_, marks_;  // [group][list]: a bit for each query that probes the list first, or at all
  Scratch<uint32_t> by_list_;         // marks_, as [list][group]
  Scratch<int32_t> nearest_;
  Shortlists shortlists_;
  std::vector<int64_t> empty_;
  std::vector<int32_t> crowds_;  // the queries that have each list among their first
  std::atomic<int64_t> pairs_{0};
};

// The search of `count` queries from `first` on, which are all of one group, by one thread.
Search part_of(Search job, int64_t first, int64_t count) {
  Table& table = job.table;
  const int64_t group = first / (job.count / table.groups);
  table.blocks /= std::exchange(table.groups, 1);
  const int64_t skipped = group * table.blocks * (table.codec == Codec::binary ? kCodeBlock : kBlock);
  table.codes += skipped * table.width;
  table.slots += skipped;
  if (table.stats) table.stats += 3 * skipped;
  job.queries.start = row_of(job.queries, first, job.rows.dim);
  if (job.filter.mask) job.filter.mask += first * job.filter.mask_stride;
  if (job.filter.excluded) job.filter.excluded += first * job.filter.excluded_count;
  if (job.filter.matching.conditions) job.filter.matching.values += first * job.filter.matching.conditions;
  for (Neighbours* each : {&job.known, &job.out})
    if (each->ids) *each = {each->distances + first * job.k, each->ids + first * job.k};
  if (job.unfinished) job.unfinished += first;
  if (job.work) job.work += first;
  job.count = count;
  job.threads = 1;
  return job;
}

// Where a flat table is small, the queries are what would leave the cache between the stages. So there
// each thread takes a few at a time through all of them.
template <class Scanner>
void search_with(const Search& job) {
  constexpr int64_t kPart = 2 * Marks::kGroup;
  const int64_t each = job.count / job.table.groups, parts = ceil_div(each, kPart);
  const int64_t bytes = job.table.blocks / job.table.groups * Scanner::kRows * job.table.width;
  if (job.lists.centres.count || job.within || bytes > 1 << 20 || job.count < 2 * kPart * job.threads ||
      each < kQueries)
    return Searcher<Scanner>(job).run();
  parallel(job.threads, job.table.groups * parts, [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);) {
      const int64_t first = t % parts * kPart;
      const Search part = part_of(job, t / parts * each + first, std::min(kPart, each - first));
      Searcher<Scanner>(part).run();
    }
  });
}

void search(const Search& job) {
  if (job.count) job.table.codec == Codec::binary ? search_with<BitScanner>(job) : search_with<ResidualScanner>(job);
}
