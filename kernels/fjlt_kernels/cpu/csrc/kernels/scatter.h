// The sparse Johnson-Lindenstrauss map of a CSR matrix. reference/scatter.py defines the hash.
#pragma once

#include "simd/vectors.h"

inline uint64_t mixed(uint64_t number, uint64_t key) {
  uint64_t bits = number * 0x9E3779B97F4A7C15 + key;
  bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
  bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
  return bits ^ bits >> 31;
}

template <class T>
void scatter_row(const Scatter& job, const int64_t* edges, int64_t row) {
  constexpr int64_t kAtOnce = 256;  // entries, whose hashes the compiler computes in vectors
  const T weight = T(1 / std::sqrt(double(job.blocks)));
  const T* values = static_cast<const T*>(job.values.start);
  T* out = static_cast<T*>(job.out) + row * job.outputs;
  std::fill_n(out, job.outputs, T(0));
  const int64_t end = std::clamp<int64_t>(job.offsets[row + 1], 0, job.entries);
  for (int64_t first = std::clamp<int64_t>(job.offsets[row], 0, end); first < end; first += kAtOnce) {
    const int64_t count = std::min(kAtOnce, end - first);
    uint64_t hashes[kAtOnce];
    T terms[kAtOnce][2];
    for (int64_t i = 0; i < count; ++i) {
      hashes[i] = mixed(job.columns[first + i], job.keys[0]);
      terms[i][0] = values[first + i] * weight;
      terms[i][1] = -terms[i][0];
    }
    for (int64_t block = 0; block < job.blocks; ++block) {
      const uint64_t factor = job.keys[block + 1] | 1, width = edges[block + 1] - edges[block];
      T* own = out + edges[block];
      for (int64_t i = 0; i < count; ++i) {
        const uint64_t bits = hashes[i] * factor;
        own[uint32_t(bits >> 31) * width >> 32] += terms[i][bits >> 63];
      }
    }
  }
}

void scatter(const Scatter& job) {
  require(0 < job.blocks && job.blocks <= job.outputs, "there must be a key for each block, and an output too");
  std::vector<int64_t> edges(job.blocks + 1);
  for (int64_t block = 0; block <= job.blocks; ++block) edges[block] = block * job.outputs / job.blocks;
  // A task is worth about 30 microseconds.
  const int64_t each_row = job.outputs / 8 + job.blocks * (1 + job.entries / std::max<int64_t>(1, job.rows));
  const int64_t size = ceil_div(int64_t{1} << 15, each_row);
  parallel(job.threads, ceil_div(job.rows, size), [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);)
      for (int64_t row = t * size; row < std::min(job.rows, (t + 1) * size); ++row)
        job.values.type == Type::f64 ? scatter_row<double>(job, edges.data(), row)
                                     : scatter_row<float>(job, edges.data(), row);
  });
}
