// Exact l2 search of a Tree, in double. A mask has two bits for each lane, of which the lower is used.
#pragma once

#include "simd/vectors.h"
#include "rescore.h"

using Doubles = Vec<double>;
constexpr int kDoubles = kLanes<double>;
constexpr uint64_t kEveryLane = 0x5555555555555555u;

FJLT_INLINE Doubles load_doubles(const double* from) { return load(from); }

// The lanes from `first` to before `end`, which may lie outside 0 to 32.
FJLT_INLINE uint64_t lanes_between(int64_t first, int64_t end) {
  auto below = [](int64_t n) { return n >= 32 ? ~uint64_t{0} : (uint64_t{1} << 2 * std::max<int64_t>(n, 0)) - 1; };
  return below(end) & ~below(first) & kEveryLane;
}

template <int N>
FJLT_INLINE uint64_t lanes_within(const double* values, double limit) {
  uint64_t mask = 0;
  FJLT_UNROLL for (int i = 0; i < N; i += kDoubles) mask |= uint64_t(lanes_set((Ints)(load(values + i) <= limit)))
                                                            << 2 * i;
  return mask;
}

// Squared distances to N points, or to N boxes. A box is never further than a point in it.
template <int N, bool ToBoxes, class T>
FJLT_INLINE void squares_to(const double* query, const T* from, int64_t dim, double* out) {
  Doubles sums[N / kDoubles] = {};
  for (int64_t axis = 0; axis < dim; ++axis, from += N) {
    FJLT_UNROLL for (int i = 0; i < N; i += kDoubles) {
      Doubles gap = load_doubles(from + i) - query[axis];
      if constexpr (ToBoxes) gap = greater(greater(gap, query[axis] - load_doubles(from + dim * N + i)), Doubles{});
      sums[i / kDoubles] += gap * gap;
    }
  }
  FJLT_UNROLL for (int i = 0; i < N; i += kDoubles) store(out + i, sums[i / kDoubles]);
}

// The least of the open lanes of kFan values.
FJLT_INLINE double least_of(const double* values, uint64_t open) {
  Doubles least = splat<double>(kInfinity);
  FJLT_UNROLL for (int i = 0; i < kFan; i += kDoubles) {
    const Vec<uint64_t> bits = splat<uint64_t>(1) << 2 * (lane_numbers<uint64_t>() + i);
    least = (bits & open) != 0 ? lesser(least, load(values + i)) : least;
  }
  if constexpr (kDoubles > 4) least = lesser(least, shuffle<Partner<4>>(least, least));
  if constexpr (kDoubles > 2) least = lesser(least, shuffle<Partner<2>>(least, least));
  return lesser(least[0], least[1]);
}

template <class T>
class Walker {
  struct Found {
    T distance;
    int64_t id;
    bool operator<(const Found& other) const {
      return distance < other.distance || (distance == other.distance && id < other.id);
    }
  };

 public:
  explicit Walker(const SearchTree& job)
      : job_(job),
        tree_(job.tree),
        k_(job.k),
        is_filtered_(job.is_filtered()),
        query_(tree_.dim),
        found_(2 * std::min(k_, tree_.count) + 2 * kLeaf),
        spare_(2 * std::min(k_, tree_.count) + 2 * kLeaf) {}

  void answer(int64_t q) {
    q_ = q, held_ = settled_ = measured_ = 0;
    first_ = job_.spans ? std::max(0, job_.spans[2 * q]) : 0;
    end_ = job_.spans ? std::min<int64_t>(tree_.count, job_.spans[2 * q + 1]) : tree_.count;
    for (int64_t axis = 0; axis < tree_.dim; ++axis) {
      query_[axis] = static_cast<const T*>(job_.queries.start)[q * tree_.dim + axis];
      if (!std::isfinite(query_[axis])) end_ = 0;
    }
    limit_to({T(job_.radius), std::numeric_limits<int64_t>::max()});
    if (first_ < end_) {
      int level = 0;
      while (node_of(first_, level + 1) != node_of(end_ - 1, level + 1)) ++level;
      visit(level, node_of(first_, level + 1));
    }
    if (job_.work) job_.work[q].rescored += measured_;
    if (job_.within) return std::sort((*job_.within)[q].begin(), (*job_.within)[q].end());
    if (held_ > settled_) settle();
    for (int64_t j = 0; j < k_; ++j) {
      static_cast<T*>(job_.distances)[q * k_ + j] = j < held_ ? found_[j].distance : T(kInfinity);
      job_.ids[q * k_ + j] = j < held_ ? found_[j].id : -1;
    }
  }

 private:
  // The limit lets through every square whose root may round to the worst distance.
  FJLT_INLINE void limit_to(Found worst) {
    worst_ = worst;
    const double above = worst.distance * (1 + 4.0 * std::numeric_limits<T>::epsilon()) + 1e-44 * (sizeof(T) == 4);
    limit_ = above * above + 1e-307;
  }

  void visit(int level, int64_t group) {
    alignas(64) double bounds[kFan];
    const int64_t at = tree_.level_starts[level] + group, base = group * kFan;
    squares_to<kFan, true>(query_, static_cast<const T*>(tree_.boxes) + at * 2 * tree_.dim * kFan, tree_.dim, bounds);
    const int64_t* least = tree_.least_ids + at * kFan;
    uint64_t open = lanes_between(node_of(first_, level) - base, node_of(end_ - 1, level) + 1 - base);
    // A node at an end of the span shares its box with another cloud, so it loses a tie.
    const uint64_t inner =
        job_.spans ? lanes_between(node_of(first_, level) + 1 - base, node_of(end_ - 1, level) - base) : 0;
    while ((open &= lanes_within<kFan>(bounds, limit_))) {
      const double nearest = least_of(bounds, open);
      uint64_t tied = open & lanes_within<kFan>(bounds, nearest);
      if (tied & inner) tied &= inner;
      int child = __builtin_ctzll(tied) / 2;
      while ((tied &= tied - 1))
        if (const int other = __builtin_ctzll(tied) / 2; least[other] < least[child]) child = other;
      open ^= uint64_t{1} << 2 * child;
      // Among many equal points, only the nodes with lesser ids are wanted.
      if (nearest >= limit_ * 0.999 - 1e-80 && worst_ < Found{T(std::sqrt(nearest)), least[child]}) continue;
      level ? visit(level - 1, base + child) : measure(base + child);
    }
  }

  FJLT_INLINE void measure(int64_t leaf) {
    alignas(64) double squares[kLeaf];
    const int64_t base = leaf * kLeaf;
    squares_to<kLeaf, false>(query_, static_cast<const T*>(tree_.points) + base * tree_.dim, tree_.dim, squares);
    measured_ += kLeaf;
    Found* to = found_ + held_;
    uint64_t open = lanes_between(first_ - base, end_ - base) & lanes_within<kLeaf>(squares, limit_);
    for (; open; open &= open - 1) {
      const int lane = __builtin_ctzll(open) / 2;
      *to = {T(std::sqrt(squares[lane])), tree_.ids[base + lane]};
      to += to->distance <= worst_.distance && (!is_filtered_ || admits(tree_.slots[base + lane], to->id));
    }
    held_ = to - found_;
    if (job_.within) {
      for (const Found* at = found_; at < to; ++at) (*job_.within)[q_].push_back({float(at->distance), at->id});
      held_ = 0;
    } else if (held_ >= k_ + (settled_ < k_ ? 0 : k_ / 2 + 1)) {
      settle();
    }
  }

  void settle() {
    sort_neighbours(found_ + 0, spare_, held_);
    settled_ = held_ = std::min(held_, k_);
    if (held_ == k_) limit_to(found_[k_ - 1]);
  }

  bool admits(int64_t slot, int64_t id) const {
    require(uint64_t(slot) < uint64_t(job_.rows.count), "the tree holds a slot past the end of the rows");
    return job_.allows(q_, slot) && !(job_.filter.excluded_count && job_.excludes(q_, id));
  }

  const SearchTree& job_;
  const Tree& tree_;
  const int64_t k_;
  const bool is_filtered_;
  Scratch<double> query_;
  Scratch<Found> found_, spare_;
  int64_t q_ = 0, first_ = 0, end_ = 0, held_ = 0, settled_ = 0, measured_ = 0;
  Found worst_{};
  double limit_ = 0;
};

template <class T>
void search_tree_of(const SearchTree& job) {
  const int64_t batch = std::clamp<int64_t>(job.count / (4 * job.threads), 16, 256);
  parallel(job.threads, ceil_div(job.count, batch), [&](Tasks& tasks) {
    Walker<T> walker(job);
    for (int64_t t; tasks.next(t);)
      for (int64_t i = t * batch, end = std::min(job.count, i + batch); i < end; ++i) {
        const int64_t q = job.order ? job.order[i] : i;
        require(uint64_t(q) < uint64_t(job.count), "order holds no query's number");
        if (job.order && i + 4 < end)
          __builtin_prefetch(static_cast<const T*>(job.queries.start) + job.order[i + 4] * job.tree.dim);
        walker.answer(q);
      }
  });
}

void search_tree(const SearchTree& job) {
  job.queries.type == Type::f64 ? search_tree_of<double>(job) : search_tree_of<float>(job);
}
