// Each query's candidates so far. _budgets.py has the rules for their limit.
#pragma once

#include "simd/vectors.h"
#include "distance.h"
#include "eligibility.h"
#include "precondition.h"
#include "quantise.h"
#include "rescore.h"

// Replaces the largest value of a full binary max-heap by a smaller one.
template <class T>
FJLT_INLINE void replace_largest(T* heap, int64_t size, T value) {
  int64_t at = 0;
  for (int64_t child = 1; child < size; child = 2 * at + 1) {
    child += child + 1 < size && heap[child + 1] > heap[child];
    if (!(heap[child] > value)) break;
    heap[at] = heap[child];
    at = child;
  }
  heap[at] = value;
}

struct OneBack {
  static constexpr int at(int i, int n) { return n - 1 + i; }
};

// Threads that scan different lists share this under its lock.
struct alignas(64) Shortlist {
  std::atomic<float> limit;  // Keys above this are of no use.
  SpinLock lock;
  int32_t count = 0;
  int32_t first_lists = 0;
  float length = 0;     // of the preconditioned query
  float error = 0;      // what its rounding may add to a distance
  float allowance = 0;  // for what the keys cannot see
  float tail = 0;       // the length of what the table leaves out of it
  float shortened = 0;  // what was taken off that
  float twin_key = kInfinity;
  bool all_lists = false;
  int64_t rescored = 0;
  double slope = 0, intercept = 0;  // from an inner product to a key

  float current() const { return limit.load(std::memory_order_relaxed); }
  void lower(float to) { limit.store(lesser(to, current()), std::memory_order_relaxed); }
  bool is_open() const { return current() > -kInfinity; }
};

class Shortlists {
 public:
  explicit Shortlists(const Search& job)
      : room(room_for(job)),
        job_(job),
        ranks_(ceil_div(job.budget.rank, kBlock) * kBlock),
        sorted_(job.budget.rank <= 16 * kFloats),
        filtered_(job.is_filtered()),
        eligibility_(job),
        entries_(job.count * room),
        uppers_(job.count * ranks_),
        lists_(job.count) {}

  const int64_t room;
  Shortlist& operator[](int64_t q) { return lists_[q]; }
  const Shortlist& operator[](int64_t q) const { return lists_[q]; }

  // `prepared` is the preconditioned query, or null for bits.
  void start(int64_t q, const float* prepared) {
    Shortlist& list = lists_[q];
    eligibility_.start(q);
    std::fill_n(uppers_ + q * ranks_, ranks_, kInfinity);
    list.limit.store(kInfinity, std::memory_order_relaxed);
    if (prepared && !describe(q, prepared)) list.lower(-kInfinity);
    if (job_.within && !job_.intervals) list.lower(limit_for(list, job_.budget.radius));
    // The stopping rule needs the uppers past a cap too. With that rule, `choose_rest` applies the cap.
    if (job_.intervals && !job_.budget.probes) list.lower(job_.caps[q]);
    if (job_.known.ids) list.lower(limit_for(list, job_.known.distances[(q + 1) * job_.k - 1]));
  }

  void prefetch_for(int64_t q) const {
    __builtin_prefetch(uppers_ + q * ranks_);
    eligibility_.prefetch_for(q);
  }

  float ranked_upper(int64_t q) const {
    return ranks_ ? uppers_[q * ranks_ + (sorted_ ? job_.budget.rank - 1 : 0)] : kInfinity;
  }

  // Whether the query has no limit yet, and `rank` rows would give it one.
  bool is_blank(int64_t q) const { return ranks_ && lists_[q].current() == kInfinity; }

  // The limit that it would have with this rank-th upper.
  float limit_with(int64_t q, float upper) const { return lesser(soft_limit(lists_[q], upper), lists_[q].current()); }

  // Takes the rows at `first` plus each of `rows`, which it overwrites.
  template <class Key, class Upper>
  FJLT_INLINE void offer(int64_t q, int64_t first, uint16_t* rows, int count, Key key, Upper upper) {
    if (filtered_) count = keep_eligible(q, first, rows, count);
    if (!count) return;
    Shortlist& list = lists_[q];
    const Holding holding(list.lock);
    // All the uppers go in first, so that only rows under the limit that results are listed.
    if (ranks_) {
      for (int i = 0; i < count; ++i) note(uppers_ + q * ranks_, upper(rows[i]));
      list.lower(soft_limit(list, ranked_upper(q)));
    }
    if (job_.units) {
      // Further copies of one row cannot lower the rank-th upper once it is their own or less.
      const bool are_copies = count >= kBlock && key(rows[0]) == key(rows[count - 1]);
      if (are_copies && upper(rows[0]) >= ranked_upper(q)) list.twin_key = key(rows[0]);
      return;
    }
    uint64_t* entries = entries_ + q * room;
    for (int i = 0; i < count; ++i) {
      const float own = key(rows[i]);
      entries[list.count] = uint64_t{sortable(own)} << 32 | (first + rows[i]);
      list.count += own <= list.current();
      if (list.count == room) make_room(q);
    }
  }

  // Whether the first lists show that the keys tell too little for a scan of all the others to pay.
  bool gives_up(int64_t q) {
    Shortlist& list = lists_[q];
    if (!list.rescored || job_.budget.max_rescored > job_.rows.count) return false;
    list.rescored += job_.budget.max_rescored;
    list.lower(-kInfinity);
    return true;
  }

  // Leaves the query's candidates at slots() + q * 2 * room, and returns how many there are.
  int32_t finish(int64_t q) {
    Shortlist& list = lists_[q];
    if (job_.intervals) {
      hand_over(q);
      job_.limits[q] = list.current();
      return 0;
    }
    prune(q);
    tighten(q);
    if (job_.within && list.count) rescore_now(q);
    if (job_.unfinished) job_.unfinished[q] = list.rescored > job_.budget.max_rescored;
    for (int64_t i = 0; i < list.count; ++i) slots()[q * 2 * room + i] = slot_at(uint32_t(entries_[q * room + i]));
    return list.count;
  }
  int32_t* slots() { return reinterpret_cast<int32_t*>(entries_ + 0); }

 private:
  // True bounds on long rows can leave many candidates. Those that are kept to the end are rescored
  // for the whole batch at once, which reads each row once.
  static int64_t room_for(const Search& job) {
    if (job.within) return job.intervals ? 256 : 128;
    const int64_t least = std::min(3 * job.k, job.table.blocks * kCodeBlock) + 96;
    if (!job.has_true_keys() || job.rows.dim < 256 || job.count < 64 || job.rows.metric == Metric::hamming)
      return least;
    return std::max(least, std::min({job.rows.count / 6, (int64_t{1} << 22) / job.count, job.budget.max_rescored}));
  }

  // Rescores the candidates with the least keys, for a limit that follows from true distances.
  void tighten(int64_t q) {
    Shortlist& list = lists_[q];
    const int64_t best = 2 * job_.k + 8;
    if (job_.within || !job_.has_true_keys() || list.count < 3 * best) return;
    std::nth_element(entries_ + q * room, entries_ + q * room + best, entries_ + q * room + list.count);
    std::vector<Measured> found = measure(q, best);
    if (int64_t(found.size()) < job_.k) return;
    std::nth_element(found.begin(), found.begin() + job_.k - 1, found.end());
    list.lower(limit_for(list, found[job_.k - 1].row.distance));
    // With `eps` the limit lies below these k, which must stay. A key of 0 is never pruned.
    for (size_t i = 0; i < found.size(); ++i)
      entries_[q * room + i] = int64_t(i) < job_.k ? uint32_t(found[i].entry) : found[i].entry;
    std::fill(entries_ + q * room + found.size(), entries_ + q * room + best, ~uint64_t{0});
    prune(q);
  }

  FJLT_INLINE int64_t slot_at(int64_t position) const {
    const int64_t slot = job_.table.slots[position];
    require(slot < job_.rows.count, "slots holds a row past the end of vectors");
    return slot;
  }

  FJLT_NOINLINE int keep_eligible(int64_t q, int64_t first, uint16_t* rows, int count) const {
    for (int i = 0; job_.filter.excluded_count && count > 2 && i < count; ++i)
      __builtin_prefetch(job_.rows.ids + std::max<int64_t>(slot_at(first + rows[i]), 0));
    int kept = 0;
    for (int i = 0; i < count; ++i) {
      const int64_t slot = slot_at(first + rows[i]);
      rows[kept] = rows[i];
      kept += slot >= 0 && eligibility_.admits(q, slot);
    }
    return kept;
  }

  // Returns whether the query is finite.
  bool describe(int64_t q, const float* prepared) {
    Shortlist& list = lists_[q];
    const float* query = static_cast<const float*>(job_.queries.start) + q * job_.rows.dim;
    const Preconditioner& map = job_.map;
    const double norm = std::sqrt(wide_dot(query, query, job_.rows.dim));
    list.length = __builtin_sqrtf(dot(prepared, prepared, map.width));
    if (job_.rows.metric == Metric::ip) {
      const double factor = norm == 0 ? 0 : 2 * map.scale / norm;
      list.slope = factor * job_.row_scale;
      list.intercept = factor * wide_dot(query, job_.offset, job_.rows.dim);
      return std::isfinite(norm);
    }
    if (map.tail) {
      list.tail = prepared[map.width - 1] / map.tail;
      list.shortened = prepared[map.width - 1] * (1 / map.tail - 1);
    }
    // A sketch does not keep the length, so there the lengths of the two parts stand for it.
    double own = list.length + list.shortened;
    if (!map.basis && map.width < map.padded)
      own = norm * map.scale + std::sqrt(wide_dot(map.origin, map.origin, map.padded));
    list.error = kRotationError * 2 * (job_.rows.metric == Metric::cosine ? 3 * map.scale : own) + 1e-15;
    return std::isfinite(norm);
  }

  // The largest key of a row within this true distance, whatever was rounded.
  float limit_for(const Shortlist& list, float distance) const {
    if (distance == kInfinity) return kInfinity;
    if (job_.rows.metric == Metric::hamming) return distance * job_.budget.shrink + 0.01f;
    const double d = distance + std::abs(distance) * 0x1p-22 + 0x1p-148;
    if (job_.rows.metric == Metric::ip) {
      const double key = list.slope * d + list.intercept;
      return key + std::abs(key) * 0x1p-22 + std::abs(list.intercept) * 0x1p-40 + 1e-10;
    }
    const double reach = (job_.rows.metric == Metric::l2 ? d : std::sqrt(2 * std::max(d, 0.0))) * job_.map.scale;
    const double root = reach * (job_.budget.shrink + kRotationError) + list.error + list.shortened;
    return root * root;
  }

  FJLT_INLINE float soft_limit(const Shortlist& list, float upper) const {
    if (job_.rows.metric == Metric::hamming) return upper;
    if (job_.rows.metric == Metric::ip)
      return upper + (__builtin_fabsf(upper) + float(std::abs(list.intercept))) * 0x1p-20f + 1e-10f;
    const float margin = 2 * job_.budget.margin;
    const float root = __builtin_sqrtf(greater(upper, 0.0f)) * (1 + margin * kRotationError) + margin * list.error;
    const float likely = root * root * job_.budget.sketch_factor + list.allowance, certain = root + 2 * list.tail;
    return greater(likely, lesser(job_.budget.tail_guard * list.tail * list.tail, certain * certain));
  }

  // The `rank` smallest uppers are kept in order if they are few, and else as a max-heap.
  FJLT_INLINE void note(float* uppers, float upper) const {
    if (!sorted_) {
      if (upper < uppers[0]) replace_largest(uppers, job_.budget.rank, upper);
      return;
    }
    // An insertion with no branch to mispredict: each place takes the middle of three values.
    const Floats value = lesser(splat(upper), splat(kInfinity));
    Floats before = splat(-kInfinity);
    for (float *at = uppers, *end = uppers + job_.budget.rank; at < end; at += kFloats) {
      const Floats own = load(at);
      store(at, lesser(own, greater(shuffle<OneBack>(before, own), value)));
      before = own;
    }
  }

  void prune(int64_t q) {
    Shortlist& list = lists_[q];
    uint64_t* entries = entries_ + q * room;
    const uint64_t most = uint64_t{sortable(list.current() + 0.0f)} << 32 | 0xffffffffu;
    int32_t kept = 0;
    for (int64_t i = 0; i < list.count; ++i) {
      const uint64_t entry = entries[i];
      entries[kept] = entry;
      kept += entry <= most;
    }
    list.count = kept;
  }

  // Moves the candidates to `within`, which is pruned whenever it has doubled. With too many, the query gives up.
  void hand_over(int64_t q, bool is_last = true) {
    Shortlist& list = lists_[q];
    std::vector<Neighbour>& found = (*job_.within)[q];
    const float limit = lesser(list.current(), job_.caps[q]);
    const size_t before = found.size();
    found.resize(before + list.count);
    for (int64_t i = 0; i < list.count; ++i) {
      const uint64_t entry = entries_[q * room + i];
      found[before + i] = {from_sortable(entry >> 32), slot_at(uint32_t(entry))};
    }
    list.count = 0;
    if (!is_last && before && window_of(found.size()) == window_of(before)) return;
    auto is_beyond = [=](const Neighbour& each) { return !(each.distance <= limit) || each.id < 0; };
    found.erase(std::remove_if(found.begin(), found.end(), is_beyond), found.end());
    if (int64_t(found.size()) <= job_.budget.max_rescored) return;
    job_.unfinished[q] = true;
    found = {};
    list.lower(-kInfinity);
  }

  FJLT_NOINLINE void make_room(int64_t q) {
    prune(q);
    if (job_.intervals) return 4 * lists_[q].count > 3 * room ? hand_over(q, false) : void();
    if (4 * lists_[q].count > 3 * room) tighten(q);
    if (4 * lists_[q].count > 3 * room) rescore_now(q);
  }

  struct Measured {
    Neighbour row;
    uint64_t entry;
    bool operator<(const Measured& other) const { return row < other.row; }
  };

  std::vector<Measured> measure(int64_t q, int64_t count) {
    const Rows& rows = job_.rows;
    std::vector<Measured> found;
    std::vector<int64_t> slots;
    found.reserve(count), slots.reserve(count);
    for (int64_t i = 0; i < count; ++i) {
      const uint64_t entry = entries_[q * room + i];
      const int64_t slot = slot_at(uint32_t(entry));
      if (slot < 0) continue;
      __builtin_prefetch(rows.ids + slot);
      slots.push_back(slot), found.push_back({{}, entry});
    }
    if (job_.work) tally(job_.work[q].rescored, slots.size());
    with_metric(rows.metric, [&](auto metric) {
      DistanceComputer<metric()> computer(rows.dim, rows.vectors.type);
      computer.hold(job_.queries, q);
      for (size_t i = 0, ahead = rows_ahead(rows.vectors, rows.dim); i < slots.size(); ++i) {
        const float distance = computer.to(rows.vectors, slots[i], slots[std::min(i + ahead, slots.size() - 1)]);
        found[i].row = {distance == distance ? distance : kInfinity, rows.ids[slots[i]]};
      }
    });
    return found;
  }

  // A full shortlist is never cut by its keys. It is rescored, and keeps the true k nearest.
  FJLT_NOINLINE void rescore_now(int64_t q) {
    Shortlist& list = lists_[q];
    std::vector<Measured> found = measure(q, list.count);
    list.count = 0;
    if (job_.within) {
      for (const Measured& each : found)
        if (each.row.distance <= job_.budget.radius) (*job_.within)[q].push_back(each.row);
      return;
    }
    list.count = std::min<int64_t>(job_.k, found.size());
    if (list.count == job_.k) {
      std::nth_element(found.begin(), found.begin() + job_.k - 1, found.end());
      const Measured& last = found[job_.k - 1];
      list.lower(limit_for(list, last.row.distance));
      // Many rows with the k-th's key and its distance are copies of one row. Those are listed in
      // order of id, so at a stated recall the later rows with that key are passed over.
      auto is_twin = [&](const Measured& each) {
        return each.row.distance == last.row.distance && each.entry >> 32 == last.entry >> 32;
      };
      const bool at_a_recall =
          job_.lists.centres.count && !job_.filter.lists && (job_.budget.probes || !job_.has_true_keys());
      if (at_a_recall && 2 * std::count_if(found.begin(), found.end(), is_twin) > room)
        list.twin_key = from_sortable(last.entry >> 32);
    }
    for (int64_t i = 0; i < list.count; ++i)
      entries_[q * room + i] = uint32_t(found[i].entry);  // A key of 0 is never pruned.
    list.rescored += found.size();
    if (list.rescored > job_.budget.max_rescored) list.lower(-kInfinity);
  }

  const Search& job_;
  const int64_t ranks_;
  const bool sorted_, filtered_;
  Eligibility eligibility_;
  Scratch<uint64_t> entries_;  // key, then position
  Scratch<float> uppers_;
  std::vector<Shortlist> lists_;
};
