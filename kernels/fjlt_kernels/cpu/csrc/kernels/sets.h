// Distances between sets, in float. A query's points lie across the lanes, so that no matrix of pairs is stored.
#pragma once

#include "simd/vectors.h"
#include "distance.h"

constexpr int kSetPoints = 2 * kFloats;  // of a query, in one tile

template <Metric M>
class SetScorer {
  static constexpr int kRows = kBytes == 64 ? 8 : M == Metric::l2 ? 4 : 6, kRun = 12 * kRows;

 public:
  // `turned` is (queries, tiles, dim, kSetPoints).
  SetScorer(const SetDistances& job, const float* turned, int64_t most_queries)
      : job_(job),
        dim_(job.rows.dim),
        tiles_(ceil_div(job.points, kSetPoints)),
        turned_(turned),
        room_(kRun * (dim_ + kFloats)),
        least_(most_queries * tiles_ * kSetPoints) {}

  // Each row is read, or decoded, once for all these queries.
  void score(int64_t first_query, int64_t end_query, int64_t nth) {
    const int64_t number = job_.chosen[first_query * job_.stride + nth], width = tiles_ * kSetPoints;
    require(number < job_.sets, "chosen holds a set past the end of spans");
    const int64_t first = number < 0 ? 0 : job_.spans[2 * number], size = number < 0 ? 0 : job_.spans[2 * number + 1];
    require(first >= 0 && first + size <= job_.rows.count, "a span lies outside the rows");
    std::fill_n(least_ + 0, (end_query - first_query) * width, kInfinity);
    for (int64_t done = 0; done < size; done += kRun) {
      const int count = std::min<int64_t>(kRun, size - done);
      hold(first + done, count);
      for (int64_t q = first_query; q < end_query; ++q)
        for (int64_t tile = 0; tile * kSetPoints < length(q); ++tile)
          for (int row = 0; row < count; row += kRows)
            measure(turned_ + (q * tiles_ + tile) * dim_ * kSetPoints, row,
                    least_ + (q - first_query) * width + tile * kSetPoints);
    }
    for (int64_t q = first_query; q < end_query; ++q) {
      const float* least = least_ + (q - first_query) * width;
      double total = size > 0 ? 0 : kInfinity;
      for (int64_t i = 0; i < length(q); ++i)
        total += M == Metric::l2 ? std::sqrt(least[i]) : least[i] + (M == Metric::cosine);
      job_.out[q * job_.candidates + nth] = total;
    }
  }

 private:
  int64_t length(int64_t q) const { return std::min<int64_t>(job_.lengths[q], job_.points); }

  void hold(int64_t first, int count) {
    for (int i = 0; i < count; ++i) {
      rows_[i] = floats_of(job_.rows.vectors, first + i, dim_, room_ + i * (dim_ + kFloats));
      scales_[i] = -1;
      if constexpr (M == Metric::cosine) {
        Floats squares = {};
        for (int64_t axis = 0; axis < dim_; axis += kFloats) {
          const Floats v = load_some(rows_[i] + axis, dim_ - axis);
          squares += v * v;
        }
        if (const float square = sum(squares); square > 0) scales_[i] = -1 / std::sqrt(square);
      }
    }
    for (int i = count; i % kRows; ++i) rows_[i] = rows_[count - 1], scales_[i] = scales_[count - 1];
  }

  FJLT_INLINE void measure(const float* points, int row, float* least) const {
    Floats sums[kRows][2] = {};
    const float* rows[kRows];
    FJLT_UNROLL for (int r = 0; r < kRows; ++r) rows[r] = rows_[row + r];
    const char* ahead = reinterpret_cast<const char*>(rows[kRows - 1] + dim_);
    for (int64_t axis = 0; axis < dim_; ++axis, points += kSetPoints, ahead += kRows * sizeof(float)) {
      __builtin_prefetch(ahead + kRows * dim_ * sizeof(float));
      const Floats own[2] = {load(points), load(points + kFloats)};
      FJLT_UNROLL for (int r = 0; r < kRows; ++r) FJLT_UNROLL for (int j = 0; j < 2; ++j) {
        const float value = rows[r][axis];
        sums[r][j] += M == Metric::l2 ? (own[j] - value) * (own[j] - value) : own[j] * value;
      }
    }
    FJLT_UNROLL for (int j = 0; j < 2; ++j) {
      Floats best = load(least + j * kFloats);
      FJLT_UNROLL for (int r = 0; r < kRows; ++r) best =
          lesser(M == Metric::l2 ? sums[r][j] : sums[r][j] * scales_[row + r], best);
      store(least + j * kFloats, best);
    }
  }

  const SetDistances& job_;
  const int64_t dim_, tiles_;
  const float* const turned_;
  Scratch<float> room_, least_;
  const float* rows_[kRun];
  float scales_[kRun];
};

void set_distances(const SetDistances& job) {
  const int64_t dim = job.rows.dim, tiles = ceil_div(job.points, kSetPoints), each = tiles * dim * kSetPoints;
  Scratch<float> turned(job.count * each);
  std::fill_n(turned + 0, job.count * each, 0.0f);
  for (int64_t q = 0; q < job.count; ++q)
    for (int64_t i = 0; i < job.points; ++i)
      for (int64_t axis = 0; axis < dim; ++axis)
        turned[q * each + (i / kSetPoints * dim + axis) * kSetPoints + i % kSetPoints] =
            job.queries[(q * job.points + i) * dim + axis];
  // Queries that share their sets go in groups that fit a core's cache.
  const int64_t group = job.stride ? 1 : ceil_div(1 << 16, each), batch = 8, parts = ceil_div(job.candidates, batch);
  with_constant<int(Metric::ip) + 1>(int(job.rows.metric) + 1, [&](auto n) {
    parallel(job.threads, ceil_div(job.count, group) * parts, [&](Tasks& tasks) {
      SetScorer<Metric(n() - 1)> scorer(job, turned, group);
      for (int64_t t; tasks.next(t);)
        for (int64_t nth = t % parts * batch, end = std::min(job.candidates, nth + batch); nth < end; ++nth)
          scorer.score(t / parts * group, std::min(job.count, (t / parts + 1) * group), nth);
    });
  });
}

void set_estimates(const SetEstimates& job) {
  constexpr int kWide = 32 / kFloats, kBatch = 256;
  const int64_t parts = ceil_div(job.sets, kBatch);
  parallel(job.threads, job.count * parts, [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);) {
      const int64_t q = t / parts;
      for (int64_t s = t % parts * kBatch, end = std::min(job.sets, s + kBatch); s < end; ++s) {
        const int64_t first = job.spans[2 * s], last = first + job.spans[2 * s + 1];
        require(first >= 0 && last <= job.slots, "a span lies outside homes");
        Floats total = {};
        for (int64_t start = 0; start < job.points; start += 32) {
          const float* table = job.table + q * job.lists * job.points + start;
          Floats least[kWide];
          FJLT_UNROLL for (int j = 0; j < kWide; ++j) least[j] = splat(kInfinity);
          for (int64_t slot = first; slot < last; ++slot) {
            const float* row = table + std::min<uint64_t>(job.homes[slot], job.lists - 1) * job.points;
            FJLT_UNROLL for (int j = 0; j < kWide; ++j) least[j] = lesser(least[j], load(row + j * kFloats));
          }
          FJLT_UNROLL for (int j = 0; j < kWide; ++j) total += least[j];
        }
        job.out[q * job.sets + s] = sum(total);
      }
    }
  });
}
