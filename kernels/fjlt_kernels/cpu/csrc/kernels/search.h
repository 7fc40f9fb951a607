// A whole search of one table: precondition, route, scan, rescore. The batch is grouped by list, and
// threads share out the lists, so a list's codes are read from memory once however many queries want them.

template <class Scanner>
class Searcher {
  static constexpr int kGroup = Marks::kGroup;
  static constexpr bool kBits = std::is_same_v<Scanner, BitScanner>;

 public:
  explicit Searcher(const Search& job)
      : job_(job),
        lists_(job.lists.centres.count),
        stride_(ceil_div(lists_, kBlock) * kBlock),
        groups_(ceil_div(job.count, kGroup)),
        bounded_(!job.params.rule && job.params.log_n_probe == kInfinity),
        copies_(job.lists.copies && !bounded_),
        prunes_(kBits || (bounded_ && job.params.margin >= 1)),
        rounded_(!kBits && !job.within && !job.known.ids && RoundedBasis::suits(job)),
        prepared_(kBits ? 0 : job.count * job.table.width),
        keys_(job.count * stride_),
        radii_(stride_),
        firsts_(groups_ * stride_),
        marks_(groups_ * stride_),
        by_list_(copies_ && groups_ > 1 ? groups_ * stride_ : 0),
        nearest_(job.count),
        shortlists_(job) {
    if (lists_) check_lists();
  }

  void run() {
    if (!kBits && !rounded_) precondition({job_.queries, job_.count, job_.rows.dim, job_.map, prepared_, job_.threads});
    by_group([&](Scanner& scanner, int64_t group) { start(scanner, group); });
    if (lists_) {
      if (job_.params.rank) scan_marked(true);
      if (job_.params.rule && job_.count > kCrowdSpare) count_crowds();
      by_group([&](Scanner& scanner, int64_t group) { choose_rest(scanner, group); });
      if (job_.features) return;
      if (copies_ && groups_ > 1) turn_marks();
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

  Scanner new_scanner() { return Scanner(job_, prepared_, shortlists_, {groups_ > 1 ? by_list_ : marks_, groups_}); }
  int64_t end_of(int64_t group) const { return std::min(job_.count, (group + 1) * kGroup); }

  template <class Work>
  void by_group(Work work) {
    pairs_ = 0;
    parallel(job_.threads, groups_, [&](Tasks& tasks) {
      Scanner scanner = new_scanner();
      for (int64_t group; tasks.next(group);) work(scanner, group);
    });
  }

  void route(Scanner& scanner, int64_t first, int64_t end) {
    for (int64_t q = first; q < end; ++q) shortlists_.start(q, kBits ? nullptr : prepared_ + q * job_.table.width);
    if (lists_) scanner.route(first, end - first, keys_ + first * stride_);
  }

  // The queries that the rounded basis turns out not to suit start again without it.
  void route_rounded(Scanner& scanner, int64_t first, int64_t end) {
    RoundedBasis::Rounding roundings[kGroup];
    RoundedBasis(job_).run(first, end - first, prepared_ + first * job_.table.width, roundings);
    route(scanner, first, end);
    int64_t unsuited[kGroup], count = 0;
    for (int64_t q = first; q < end; ++q) {
      const auto [squares, tail, error] = roundings[q - first];
      const int64_t nearest = least_of(keys_ + q * stride_, stride_).first;
      if (nearest >= 0 && RoundedBasis::suits(squares, tail, job_.lists.spreads[nearest]))
        shortlists_[q].error += error;
      else
        unsuited[count++] = q;
    }
    if (!count) return;
    const int64_t dim = job_.rows.dim, width = job_.table.width;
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
    const int64_t first = group * kGroup, end = end_of(group), width = job_.table.width;
    rounded_ ? route_rounded(scanner, first, end) : route(scanner, first, end);
    if (!lists_) return;
    std::fill_n(firsts_ + group * stride_, stride_, 0u);
    std::vector<std::pair<int64_t, float>> taken;
    for (int64_t q = first; q < end; ++q) {
      Shortlist& shortlist = shortlists_[q];
      float* keys = keys_ + q * stride_;
      for (int64_t list : empty_) keys[list] = kInfinity;
      taken.clear();
      for (int64_t rows = 0; job_.params.rank && shortlist.is_open() && rows < job_.params.first_rows;) {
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
      if (kBits || !job_.map.tail || !(job_.params.tail > 0)) continue;
      const float tail = shortlist.tail, theirs = job_.lists.centres.points[(nearest_[q] + 1) * width - 1];
      const float usual = theirs * lesser(shortlist.length / __builtin_sqrtf(job_.lists.spreads[nearest_[q]]), 1.0f);
      shortlist.allowance =
          job_.params.tail * tail * greater(tail, theirs) + 1.5f * theirs * greater(tail - 2 * usual, 0.0f);
    }
  }

  void count_crowds() {
    crowds_.assign(stride_, 0);
    for (int64_t group = 0; group < groups_; ++group)
      for (int64_t list = 0; list < stride_; ++list)
        crowds_[list] += __builtin_popcount(firsts_[group * stride_ + list]);
  }

  float crowding(int64_t q, float wanted) {
    if (crowds_.empty()) return 0;
    const float share = float(job_.count) * shortlists_[q].first_lists / (lists_ - empty_.size());
    const float excess = crowds_[nearest_[q]] / (kCrowd * share + kCrowdSpare);
    if (excess <= 1) return 0;
    const float room =
        job_.rows.metric == Metric::ip ? std::log(kIpCrowded * (lists_ - empty_.size())) - wanted : kInfinity;
    return lesser(lesser(std::log(excess), job_.params.crowding), greater(room, 0.0f));
  }

  // The key of the last list to probe.
  float threshold_for(int64_t q) {
    constexpr float kAll = std::numeric_limits<float>::max();
    const Shortlist& shortlist = shortlists_[q];
    const float* keys = keys_ + q * stride_;
    float own[kFeatures], *features = job_.features ? job_.features + q * kFeatures : own;
    std::fill_n(features, kFeatures, 0.0f);
    if ((bounded_ && !job_.features) || !shortlist.first_lists) return kAll;
    const float nearest = keys[nearest_[q]], radius = shortlists_.ranked_upper(q);
    float wanted = job_.params.log_n_probe;
    if (job_.params.rule || job_.features) {
      probe_features({keys, stride_, nearest, job_.lists.spreads[nearest_[q]], radius, shortlist.length,
                      shortlist.first_lists, job_.rows.metric == Metric::ip},
                     features);
      if (job_.features) return kAll;
      wanted += log_n_probe(job_.params, features);
      wanted += crowding(q, wanted);
    }
    wanted = std::exp(wanted);
    const float most = (lists_ - empty_.size()) * kMostProbed[copies_];
    if (!(wanted < most && radius < kInfinity)) return kAll;
    if (wanted < shortlist.first_lists + 1) return -kInfinity;
    const float ranked = key_of_rank(keys, stride_, nearest, int64_t(wanted));
    if (!job_.params.rule || job_.rows.metric == Metric::ip) return ranked;
    // A row is nearer to its own centre than to the query's, so a query with close neighbours stops early.
    const float root = std::sqrt(greater(nearest, 0.0f)) + 2 * std::sqrt(greater(shortlist.current(), 0.0f));
    return lesser(ranked, 1.05f * root * root + 0.05f * job_.lists.spreads[nearest_[q]]);
  }

  void choose_rest(Scanner& scanner, int64_t group) {
    uint32_t* marks = marks_ + group * stride_;
    std::copy_n(firsts_ + group * stride_, stride_, marks);
    Ints counts = {};
    for (int64_t q = group * kGroup; q < end_of(group); ++q) {
      Shortlist& shortlist = shortlists_[q];
      const float threshold = threshold_for(q), limit = shortlist.current();
      if (!shortlist.is_open() || job_.features) continue;
      shortlist.all_lists = threshold == std::numeric_limits<float>::max();
      if (shortlist.all_lists && shortlists_.gives_up(q)) continue;
      const float* keys = keys_ + q * stride_;
      const uint32_t bit = 1u << q % kGroup;
      for (int64_t i = 0; i < stride_; i += kFloats) {
        Ints lanes = load(keys + i) <= threshold;
        if (prunes_) lanes &= load(keys + i) <= scanner.reach(shortlist, limit, load<float>(radii_ + i));
        store(marks + i, load(marks + i) | ((Vec<uint32_t>)lanes & bit));
        counts -= lanes;
      }
    }
    pairs_ += sum(counts);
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

  // Little work is not worth a wake-up.
  int threads_for(double blocks) const {
    return blocks * Scanner::kRows * job_.table.width < (1 << 18) ? 1 : job_.threads;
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

  // Each group of queries has its own equal part of the table, which it reads a cached slab at a time.
  void scan_flat() {
    const Table& table = job_.table;
    const int64_t each = job_.count / table.groups, blocks = table.blocks / table.groups;
    const int64_t slab = ceil_div(256 << 10, table.width * Scanner::kRows), slabs = ceil_div(blocks, slab);
    const int threads = threads_for(double(job_.count) * blocks);
    const int64_t share = kGroup * std::clamp<int64_t>(job_.count / (kGroup * 4 * threads), 1, 8),
                  shares = ceil_div(each, share);
    const int64_t parts = std::clamp<int64_t>(std::max<int64_t>(threads / (table.groups * shares), slabs / 256), 1,
                                              std::max<int64_t>(slabs, 1));
    parallel(threads, table.groups * shares * parts, [&](Tasks& tasks) {
      Scanner scanner = new_scanner();
      Scratch<int32_t> queries(share);
      for (int64_t t; tasks.next(t);) {
        const int64_t part = t / (table.groups * shares), group = t / shares % table.groups;
        const int64_t first = t % shares * share, count = std::min(share, each - first);
        for (int64_t i = 0; i < count; ++i) queries[i] = group * each + first + i;
        for (int64_t s = slabs * part / parts; s < slabs * (part + 1) / parts; ++s) {
          const Blocks own{group * blocks + s * slab, group * blocks + std::min(blocks, (s + 1) * slab)};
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
          if (!job_.within) continue;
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
  const int64_t lists_, stride_, groups_;
  const bool bounded_, copies_;
  const bool prunes_;  // Estimates of the keys to centres are no bounds, so with those only the scan prunes.
  const bool rounded_;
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
  const int64_t skipped = group * table.blocks * (table.stats ? kBlock : kCodeBlock);
  table.codes += skipped * table.width;
  table.slots += skipped;
  if (table.stats) table.stats += 3 * skipped;
  job.queries.start = row_of(job.queries, first, job.rows.dim);
  if (job.filter.mask) job.filter.mask += first * job.filter.mask_stride;
  if (job.filter.excluded) job.filter.excluded += first * job.filter.excluded_count;
  for (Neighbours* each : {&job.known, &job.out})
    if (each->ids) *each = {each->distances + first * job.k, each->ids + first * job.k};
  if (job.unfinished) job.unfinished += first;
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
  if (job.count) job.rows.metric == Metric::hamming ? search_with<BitScanner>(job) : search_with<ResidualScanner>(job);
}
