// Farthest-point sampling, in double. Each point keeps its squared distance to the nearest pick, or -1.
#pragma once

#include "simd/vectors.h"
#include "tree.h"

struct Furthest {
  double square = -2;
  int64_t position = 0;
  void offer(double other, int64_t at) {
    if (other > square || (other == square && at < position)) square = other, position = at;
  }
};

// The greatest of N squares, and the least position that has it.
template <int N>
FJLT_INLINE Furthest furthest_of(const double* squares, const int64_t* positions) {
  Doubles most = load(squares);
  FJLT_UNROLL for (int i = kDoubles; i < N; i += kDoubles) most = greater(most, load(squares + i));
  Furthest best{most[0], std::numeric_limits<int64_t>::max()};
  FJLT_UNROLL for (int i = 1; i < kDoubles; ++i) best.square = greater(best.square, most[i]);
  uint64_t tied = 0;
  FJLT_UNROLL for (int i = 0; i < N; i += kDoubles) tied |=
      uint64_t(lanes_set((Ints)(load(squares + i) == best.square))) << 2 * i;
  for (tied &= best.square < 0 ? 0 : kEveryLane; tied; tied &= tied - 1)
    best.position = std::min(best.position, positions[__builtin_ctzll(tied) / 2]);
  return best;
}

// Skips each node whose box is further from the new pick than any of its points is from an earlier one.
template <class T>
class TreeSampler {
  struct Level {
    int64_t first_group;
    std::vector<double> squares;
    std::vector<int64_t> positions;
  };

 public:
  TreeSampler(const Farthest& job, int64_t first, int64_t end)
      : job_(job),
        tree_(job.tree),
        first_leaf_(first / kLeaf),
        pick_(job.dim),
        squares_((ceil_div(end, kLeaf) - first_leaf_) * kLeaf, -2) {
    std::fill_n(squares_.begin() + first % kLeaf, end - first, kInfinity);
    for (int level = 0; !level || levels_.back().squares.size() > kFan; ++level) {
      const int64_t low = node_of(first, level), high = node_of(end - 1, level);
      const size_t size = (high / kFan - low / kFan + 1) * kFan;
      levels_.push_back({low / kFan, std::vector<double>(size, -2), std::vector<int64_t>(size)});
      std::fill_n(levels_.back().squares.begin() + low % kFan, high - low + 1, kInfinity);
    }
  }

  int64_t after(int64_t pick) {
    latest_ = pick;
    std::copy_n(static_cast<const T*>(job_.points.start) + pick * job_.dim, job_.dim, pick_.begin());
    return update(levels_.size() - 1, levels_.back().first_group).position;
  }

 private:
  Furthest update(int level, int64_t group) {
    const int64_t own = (group - levels_[level].first_group) * kFan, at = tree_.level_starts[level] + group;
    double* squares = levels_[level].squares.data() + own;
    int64_t* positions = levels_[level].positions.data() + own;
    alignas(64) double bounds[kFan];
    squares_to<kFan, true>(pick_.data(), static_cast<const T*>(tree_.boxes) + at * 2 * job_.dim * kFan, job_.dim,
                           bounds);
    uint64_t open = 0;
    FJLT_UNROLL for (int i = 0; i < kFan; i += kDoubles) open |=
        uint64_t(lanes_set((Ints)(load(bounds + i) <= load(squares + i)))) << 2 * i;
    for (open &= kEveryLane; open; open &= open - 1) {
      const int child = __builtin_ctzll(open) / 2;
      if (squares[child] == 0 && positions[child] != latest_) continue;  // Only copies of picks are left there.
      const Furthest best = level ? update(level - 1, group * kFan + child) : update_leaf(group * kFan + child);
      squares[child] = best.square, positions[child] = best.position;
    }
    return furthest_of<kFan>(squares, positions);
  }

  Furthest update_leaf(int64_t leaf) {
    alignas(64) double fresh[kLeaf];
    double* squares = squares_.data() + (leaf - first_leaf_) * kLeaf;
    const int64_t* positions = tree_.ids + leaf * kLeaf;
    squares_to<kLeaf, false>(pick_.data(), static_cast<const T*>(tree_.points) + leaf * kLeaf * job_.dim, job_.dim,
                             fresh);
    FJLT_UNROLL for (int i = 0; i < kLeaf; i += kDoubles)
        store(squares + i, lesser(load(fresh + i), load(squares + i)));
    for (uint64_t same = lanes_within<kLeaf>(fresh, 0) & kEveryLane; same; same &= same - 1)
      if (const int lane = __builtin_ctzll(same) / 2; squares[lane] == 0 && positions[lane] == latest_)
        squares[lane] = -1;
    return furthest_of<kLeaf>(squares, positions);
  }

  const Farthest& job_;
  const Tree& tree_;
  const int64_t first_leaf_;
  std::vector<double> pick_, squares_;
  std::vector<Level> levels_;
  int64_t latest_ = 0;
};

// Measures every row for each pick.
template <class T>
class PlainSampler {
 public:
  PlainSampler(const Farthest& job, int64_t first, int64_t end)
      : job_(job),
        first_(first),
        pick_(job.dim),
        squares_(end - first, kInfinity),
        rows_(ceil_div(1 << 16, job.dim)),
        bests_(ceil_div(end - first, rows_)) {}

  int64_t after(int64_t pick) {
    const T* points = static_cast<const T*>(job_.points.start);
    std::copy_n(points + pick * job_.dim, job_.dim, pick_.begin());
    squares_[pick - first_] = -1;
    auto update = [&](int64_t t) {
      Furthest best;
      for (int64_t i = t * rows_, end = std::min<int64_t>(squares_.size(), i + rows_); i < end; ++i) {
        squares_[i] = lesser(square_to(points + (first_ + i) * job_.dim), squares_[i]);
        best.offer(squares_[i], first_ + i);
      }
      bests_[t] = best;
    };
    if (job_.clouds > 1)
      for (size_t t = 0; t < bests_.size(); ++t) update(t);
    else
      parallel(job_.threads, bests_.size(), [&](Tasks& tasks) {
        for (int64_t t; tasks.next(t);) update(t);
      });
    Furthest best;
    for (const Furthest& each : bests_) best.offer(each.square, each.position);
    return best.position;
  }

 private:
  FJLT_INLINE double square_to(const T* row) const {
    Doubles sums[2] = {};
    int64_t i = 0;
    for (; i + 2 * kDoubles <= job_.dim; i += 2 * kDoubles) FJLT_UNROLL for (int j = 0; j < 2; ++j) {
        const Doubles gap = load_doubles(row + i + j * kDoubles) - load(pick_.data() + i + j * kDoubles);
        sums[j] += gap * gap;
      }
    double total = sum(sums[0] + sums[1]);
    for (; i < job_.dim; ++i) total += (row[i] - pick_[i]) * (row[i] - pick_[i]);
    return total;
  }

  const Farthest& job_;
  const int64_t first_;
  std::vector<double> pick_, squares_;
  const int64_t rows_;  // of a task
  std::vector<Furthest> bests_;
};

template <class Sampler>
void sample_clouds(const Farthest& job) {
  auto sample = [&](int64_t cloud) {
    const int64_t first = job.offsets[cloud], end = job.offsets[cloud + 1];
    const int64_t done = job.pick_offsets[cloud], last = job.pick_offsets[cloud + 1];
    require(0 <= first && end <= job.count && 0 <= done && last <= job.picks, "the offsets are out of range");
    if (done >= last) return;
    require(first < end, "an empty cloud has picks");
    Sampler sampler(job, first, end);
    for (int64_t at = done; at < last; ++at) {
      job.out[at] = at == done ? job.starts[cloud] : sampler.after(job.out[at - 1]);
      require(first <= job.out[at] && job.out[at] < end, "a pick is outside its cloud");
      if (at % 64 == 0) Watch::check();
    }
  };
  if (job.clouds == 1) return sample(0);
  parallel(job.threads, job.clouds, [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);) sample(t);
  });
}

void farthest_points(const Farthest& job) {
  const bool is_wide = job.points.type == Type::f64;
  if (job.tree.count) return is_wide ? sample_clouds<TreeSampler<double>>(job) : sample_clouds<TreeSampler<float>>(job);
  is_wide ? sample_clouds<PlainSampler<double>>(job) : sample_clouds<PlainSampler<float>>(job);
}
