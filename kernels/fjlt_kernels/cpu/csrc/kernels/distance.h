// True distances, summed in double.
#pragma once

#include "simd/vectors.h"
#include "decode.h"
#include "simd/convert.h"

template <Metric M>
struct Sums {
  Vec<double> first = {}, second = {};

  FJLT_INLINE void add(Vec<double> q, Vec<double> x) {
    if constexpr (M == Metric::l2) first += (q - x) * (q - x);
    if constexpr (M == Metric::l1) first += greater(q - x, x - q);
    if constexpr (M == Metric::unequal) first += q != x ? splat(1.0) : splat(0.0);
    if constexpr (M == Metric::ip || M == Metric::cosine) first += q * x;
    if constexpr (M == Metric::cosine) second += x * x;
  }
};

struct Totals {
  double first, second;
};

// `held` is padded with zeros to a whole vector. Memory at `next` is fetched on the way.
template <Metric M>
FJLT_INLINE Totals totals(const double* held, const float* row, int64_t dim, const char* next, int next_size) {
  constexpr int kWidth = kLanes<double>;
  Sums<M> sums[4];
  int64_t i = 0;
  for (; i + 4 * kWidth <= dim; i += 4 * kWidth) {
    FJLT_UNROLL for (int line = 0; line < kWidth; line += 4)
        __builtin_prefetch(next + (i + 4 * line) * next_size, 0, 2);
    FJLT_UNROLL for (int j = 0; j < 4; ++j) sums[j].add(load(held + i + j * kWidth),
                                                        load_doubles(row + i + j * kWidth));
  }
  for (; i < dim; i += kWidth) {
    Vec<double> rest = {};
    FJLT_UNROLL for (int j = 0; j < kWidth; ++j) rest[j] = i + j < dim ? row[i + j] : 0;
    sums[0].add(load(held + i), rest);
  }
  return {sum(sums[0].first + sums[1].first + (sums[2].first + sums[3].first)),
          sum(sums[0].second + sums[1].second + (sums[2].second + sums[3].second))};
}

FJLT_INLINE float bit_distance(const uint8_t* a, const uint8_t* b, int64_t bytes) {
  int64_t total = 0, i = 0;
  for (; i + 8 <= bytes; i += 8) total += __builtin_popcountll(load_as<uint64_t>(a + i) ^ load_as<uint64_t>(b + i));
  for (; i < bytes; ++i) total += __builtin_popcount(a[i] ^ b[i]);
  return float(total);
}

// Exact, as the sum in double is, so the two agree to the bit. Compilers make pairwise multiply-adds of it.
constexpr int64_t kMostWhole = 1 << 15;
FJLT_INLINE int32_t whole_squares(const int16_t* held, const uint8_t* row, int64_t dim) {
  int32_t total = 0;
  for (int64_t i = 0; i < dim; ++i) {
    const int16_t gap = held[i] - row[i];
    total += gap * gap;
  }
  return total;
}

FJLT_INLINE const char* row_of(const Numbers& data, int64_t row, int64_t dim) {
  return static_cast<const char*>(data.start) + row * data.row_bytes(dim);
}

// A row as floats: in place if it is that already, else in `room`.
FJLT_INLINE const float* floats_of(const Numbers& data, int64_t row, int64_t dim, float* room) {
  if (!data.is_packed()) return read<float>(data, row * dim, dim, room);
  decode_row(data, row, dim, room);
  return room;
}

// Holds one vector, and measures from it to others. A distance has the same bits whichever end is held.
template <Metric M>
class DistanceComputer {
 public:
  // `others` is the type of the rows that it will measure to.
  DistanceComputer(int64_t dim, Type others)
      : dim_(dim),
        to_bytes_(M == Metric::l2 && others == Type::u8 && dim <= kMostWhole),
        held_(dim + kLanes<double>),
        room_(dim) {}

  void hold(const Numbers& data, int64_t row) {
    start_ = row_of(data, row, dim_);
    if (M == Metric::hamming) return;
    const float* from = floats_of(data, row, dim_, room_);
    whole_ = to_bytes_ && hold_whole(from);
    if (whole_) return;
    double* const held = held_;
    for (int64_t i = 0; i < dim_; ++i) held[i] = from[i];
    store(held + dim_, Vec<double>{});
    if (M == Metric::cosine) squares_ = totals<Metric::ip>(held, from, dim_, start_, 0).first;
  }

  bool holds_finite() const {
    if (whole_) return true;
    Vec<int64_t> others = {};
    for (int64_t i = 0; M != Metric::hamming && i < dim_; i += kLanes<double>)
      others |= load<double>(held_ + i) * 0 != 0;
    return !sum(others);
  }

  // The row `next` is fetched on the way.
  FJLT_INLINE float to(const Numbers& data, int64_t row, int64_t next) {
    if constexpr (M == Metric::hamming) {
      __builtin_prefetch(row_of(data, next, dim_));
      return bit_distance(reinterpret_cast<const uint8_t*>(start_),
                          reinterpret_cast<const uint8_t*>(row_of(data, row, dim_)), dim_);
    }
    if (M == Metric::l2 && whole_) {
      prefetch(row_of(data, next, dim_), dim_ + 63);
      const auto* other = reinterpret_cast<const uint8_t*>(row_of(data, row, dim_));
      return float(std::sqrt(double(whole_squares(shorts(), other, dim_))));
    }
    if (data.is_packed()) prefetch(row_of(data, next, dim_), data.row_bytes(dim_) + 60);
    const float* other = floats_of(data, row, dim_, room_);
    const auto [first, second] =
        totals<M>(held_, other, dim_, row_of(data, next, dim_), data.is_packed() ? 0 : size_of(data.type));
    if (M == Metric::l2) return float(std::sqrt(first));
    if (M == Metric::ip) return float(0 - first);
    if (M != Metric::cosine) return float(first);
    const double norms = std::sqrt(squares_ * second);
    return norms == 0 ? 1.0f : float(std::clamp(1 - first / norms, 0.0, 2.0));
  }

 private:
  int16_t* shorts() const { return reinterpret_cast<int16_t*>(held_ + 0); }

  // Returns whether all the numbers are whole, and fit a byte.
  bool hold_whole(const float* from) {
    int16_t* const held = shorts();
    int32_t others = 0;
    for (int64_t i = 0, dim = dim_; i < dim; i += kFloats) {
      const Floats v = load_some(from + i, dim - i);
      const Ints whole = round_to_ints(v) & 255;
      others |= lanes_set(__builtin_convertvector(whole, Floats) != v);
      store(held + i, __builtin_convertvector(whole, Vec<int16_t, kBytes / 2>));
    }
    return !others;
  }

  const int64_t dim_;
  const bool to_bytes_;
  bool whole_ = false;
  Scratch<double> held_;
  Scratch<float> room_;
  const char* start_ = nullptr;
  double squares_ = 0;
};

// Calls body(constant metric).
template <class Body>
FJLT_INLINE void with_metric(Metric metric, Body body) {
  with_constant<int(Metric::unequal) + 1>(int(metric) + 1,
                                          [&](auto n) { body(std::integral_constant<Metric, Metric(n() - 1)>{}); });
}
