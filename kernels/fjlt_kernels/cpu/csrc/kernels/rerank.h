// True distances to the originals of packed rows. Each is checked against its code while it is in the cache.
#pragma once

#include "simd/vectors.h"
#include "decode.h"
#include "distance.h"
#include "intervals.h"
#include "rescore.h"
#include "rotate.h"

template <Metric M>
class Reranker {
 public:
  explicit Reranker(const Rerank& job)
      : job_(job), dim_(job.rows.dim), computer_(dim_, Type::f32), turned_(dim_ + kFloats), decoded_(dim_ + kFloats) {}

  void run(int64_t first, int64_t end) {
    for (int64_t i = first; i < end; ++i) {
      require(uint64_t(job_.places[i]) < uint64_t(job_.original_count), "places holds a row past the end of originals");
      require(uint64_t(job_.slots[i]) < uint64_t(job_.rows.count), "slots holds a row past the end of vectors");
      require(!job_.owners || uint64_t(job_.owners[i]) < uint64_t(job_.query_count), "owners holds no query's number");
    }
    const int64_t ahead = rows_ahead(job_.originals, dim_) + 1;
    for (int64_t i = first; i < end; ++i) {
      if (const int64_t next = i + ahead; next < end && job_.places[next] != job_.places[next - 1]) {
        prefetch(row_of(job_.originals, job_.places[next], dim_), job_.originals.row_bytes(dim_) + 60);
        prefetch(packed_row(job_.rows.vectors, job_.slots[next]), job_.rows.vectors.row_bytes(dim_) + 60);
      }
      const bool is_new = i == first || job_.places[i] != job_.places[i - 1] || job_.slots[i] != job_.slots[i - 1];
      job_.excesses[i] = is_new ? excess(job_.places[i], job_.slots[i]) : job_.excesses[i - 1];
      job_.distances[i] = 0;
      if (!job_.owners) continue;
      if (is_new) computer_.hold(job_.originals, job_.places[i]);
      job_.distances[i] =
          computer_.to({job_.queries, Type::f32}, job_.owners[i], job_.owners[std::min(i + 1, end - 1)]);
    }
  }

 private:
  float excess(int64_t place, int32_t slot) {
    float *const turned = turned_, *const decoded = decoded_;
    const float* row = read<float>(job_.originals, place * dim_, dim_, turned);
    if constexpr (M == Metric::cosine) {
      const double length = std::sqrt(wide_dot(row, row, dim_)), inverse = length > 0 ? 1 / length : 1;
      for (int64_t i = 0; i < dim_; ++i) turned[i] = row[i] * inverse;
    } else if (row != turned) {
      std::copy_n(row, dim_, turned);
    }
    rotate_row(job_.rotation, turned, false);
    decode_row(job_.rows.vectors, slot, dim_, decoded);
    for (int64_t i = 0; i < dim_; ++i) turned[i] -= decoded[i];
    const uint32_t word = packed_row(job_.rows.vectors, slot)[job_.rows.vectors.codebook.code_words];
    const float error = coding_error(word);
    return std::sqrt(wide_dot(turned, turned, dim_)) - (error < 0 ? job_.largest : error);
  }

  const Rerank& job_;
  const int64_t dim_;
  DistanceComputer<M> computer_;
  Scratch<float> turned_, decoded_;
};

void rerank(const Rerank& job) {
  const int64_t batch = ceil_div(1 << 18, job.rows.dim);
  with_constant<int(Metric::ip) + 1>(int(job.rows.metric) + 1, [&](auto n) {
    parallel(job.threads, ceil_div(job.pairs, batch), [&](Tasks& tasks) {
      Reranker<Metric(n() - 1)> reranker(job);
      for (int64_t t; tasks.next(t);) reranker.run(t * batch, std::min(job.pairs, (t + 1) * batch));
    });
  });
}
