// An index's change of coordinates: normalise, scale, centre and clamp; then rotate, or multiply by a basis.
#pragma once

#include "simd/vectors.h"
#include "rotate.h"
#include "tile.h"
#include "simd/convert.h"

// In double, so that the squares of any float neither overflow nor vanish.
FJLT_INLINE double wide_dot(const float* a, const float* b, int64_t dim) {
  Vec<double> sums[4] = {};
  int64_t i = 0;
  for (; i + 4 * kLanes<double> <= dim; i += 4 * kLanes<double>)
    FJLT_UNROLL for (int j = 0; j < 4; ++j) sums[j] +=
        load_doubles(a + i + j * kLanes<double>) * load_doubles(b + i + j * kLanes<double>);
  double total = sum(sums[0] + sums[1] + (sums[2] + sums[3]));
  for (; i < dim; ++i) total += double(a[i]) * b[i];
  return total;
}

// Writes `padded` numbers to `out`.
FJLT_INLINE void centre_row(const Precondition& job, int64_t row, float* out) {
  const float* x = read(job.x, row * job.dim, job.dim, out);
  const int64_t dim = job.dim;
  if (job.map.normalise) {
    const double squares = wide_dot(x, x, dim), factor = squares == 0 ? 0 : 1 / std::sqrt(squares);
    for (int64_t i = 0; i < dim; ++i) out[i] = float(x[i] * factor);
    x = out;
  }
  const float scale = float(job.map.scale);
  for (int64_t i = 0; i < job.map.padded; i += kFloats) {
    const Floats v = load_some(x + std::min(i, dim), dim - i) * scale - load(job.map.origin + i);
    store(out + i, lesser(splat(kFarthest), greater(splat(-kFarthest), v)));
  }
}

// Centred rows times a basis, summed in T.
template <class T>
class BasisProduct {
  static constexpr int kWidth = kLanes<T>;

 public:
  explicit BasisProduct(const Precondition& job) : job_(job), work_(job.map.padded), rows_(job.map.padded * kQueries) {}

  template <int N>
  FJLT_NOINLINE void run(int64_t first) {
    const int64_t padded = job_.map.padded, width = job_.map.width;
    Vec<T> left[N] = {};
    for (int j = 0; j < N; ++j) {
      centre_row(job_, first + j, work_);
      for (int64_t i = 0; i < padded; i += kWidth) {
        const Vec<T> v = widened(work_ + i);
        store(rows_ + (uint64_t(i) / kBlock * kQueries + j) * kBlock + uint64_t(i) % kBlock, v);
        left[j] += v * v;
      }
    }
    float* const out = job_.out + first * width;
    // The next rows arrive under the product, a few lines for each step of it.
    const int64_t size = job_.dim * size_of(job_.x.type);
    const char* next = static_cast<const char*>(job_.x.start) + (first + N) * size;
    const char* const last = next + std::min<int64_t>(N, job_.rows - first - N) * size;
    // A lone row takes more columns, so that no multiply-add waits for the one before.
    by_tiles<N == 1 ? 8 : kTileBlocks * kParts>(0, width / kWidth, [&](auto count, int64_t vector) FJLT_LAMBDA {
      constexpr int kAll = count();
      Vec<T> sums[N][kAll] = {};
      const int64_t column = vector * kWidth;
      const float* basis = job_.map.basis + column / kBlock * padded * kBlock + column % kBlock;
      for (const T *x = rows_, *end = x + padded * kQueries; x < end; x += (kQueries - 1) * kBlock) {
        if (next < last) prefetch(next, 256), next += 256;
        _Pragma("GCC unroll 2") for (int i = 0; i < kBlock; ++i, ++x, basis += kBlock) {
          Vec<T> parts[kAll];
          FJLT_UNROLL for (int p = 0; p < kAll; ++p) parts[p] =
              widened(basis + p * kWidth / kBlock * padded * kBlock + p * kWidth % kBlock);
          FJLT_UNROLL for (int j = 0; j < N; ++j) FJLT_UNROLL for (int p = 0; p < kAll; ++p) sums[j][p] +=
              x[j * kBlock] * parts[p];
        }
      }
      FJLT_UNROLL for (int j = 0; j < N; ++j) {
        FJLT_UNROLL for (int p = 0; p < kAll; ++p) {
          store(out + j * width + column + p * kWidth, __builtin_convertvector(sums[j][p], Vec<float, 4 * kWidth>));
          left[j] -= sums[j][p] * sums[j][p];
        }
      }
    });
    for (int j = 0; j < N && job_.map.tail; ++j)
      out[(j + 1) * width - 1] = job_.map.tail * std::sqrt(greater(T(0), sum(left[j])));
  }

 private:
  static FJLT_INLINE Vec<T> widened(const float* from) {
    if constexpr (std::is_same_v<T, float>)
      return load(from);
    else
      return load_doubles(from);
  }

  const Precondition& job_;
  Scratch<float> work_;
  Scratch<T> rows_;  // [coordinate / 16][row][coordinate % 16]
};

template <class T>
void multiply_by_basis(const Precondition& job) {
  const int64_t batch = kQueries * std::clamp<int64_t>(job.rows / (8 * kQueries * job.threads), 1, 8);
  parallel(job.threads, ceil_div(job.rows, batch), [&](Tasks& tasks) {
    BasisProduct<T> product(job);
    for (int64_t t; tasks.next(t);)
      for (int64_t first = t * batch; first < std::min(job.rows, (t + 1) * batch); first += kQueries)
        with_constant<kQueries>(std::min<int64_t>(kQueries, job.rows - first),
                                [&](auto n) { product.template run<n()>(first); });
  });
}

void precondition(const Precondition& job) {
  if (job.map.basis) return job.map.precise ? multiply_by_basis<double>(job) : multiply_by_basis<float>(job);
  const int64_t batch = ceil_div(1 << 14, job.map.padded);
  parallel(job.threads, ceil_div(job.rows, batch), [&](Tasks& tasks) {
    Scratch<float> work(job.map.padded);
    for (int64_t t; tasks.next(t);) {
      for (int64_t row = t * batch; row < std::min(job.rows, (t + 1) * batch); ++row) {
        float *out = job.out + row * job.map.width, *whole = job.map.width < job.map.padded ? work : out;
        centre_row(job, row, whole);
        rotate_row<float>(job.map.rotation, whole, false);
        if (whole != out) std::copy_n(whole, job.map.width, out);
      }
    }
  });
}
