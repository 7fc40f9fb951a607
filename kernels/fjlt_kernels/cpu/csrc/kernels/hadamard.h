// The Walsh-Hadamard transform, in natural order.
#pragma once

#include "simd/vectors.h"

template <int Radix, class V>
FJLT_INLINE void butterflies(V* v) {
  // A processor with AVX2 may have its adders beside its multipliers, so there the differences are
  // multiply-adds, by a -1 that the compiler cannot see. The results are the same.
  V minus_one = V{} - 1;
#ifdef __x86_64__
  if constexpr (kBytes == 32) asm("" : "+x"(minus_one));
#endif
  FJLT_UNROLL for (int half = 1; half < Radix; half *= 2) {
    FJLT_UNROLL for (int i = 0; i < Radix; ++i) {
      if (i & half) continue;
      const V a = v[i], b = v[i + half];
      v[i] = a + b;
      v[i + half] = kBytes == 32 ? b * minus_one + a : a - b;
    }
  }
}

template <class T, int H = 1>
FJLT_INLINE Vec<T> butterflies_within(Vec<T> v) {
  if constexpr (H == kLanes<T>) {
    return v;
  } else {
    const Vec<T> sign = (lane_numbers<BitsOf<T>>() & H) == 0 ? splat(T(1)) : splat(T(-1));
    return butterflies_within<T, 2 * H>(v * sign + shuffle<Partner<H>>(v, v));
  }
}

// Combines Radix runs that lie `stride` apart, over the first `count` elements of each.
template <int Radix, class T>
FJLT_INLINE void combine(T* data, int64_t stride, int64_t count) {
  for (T *at = data, *end = data + count; at < end; at += kLanes<T>) {
    Vec<T> v[Radix];
    FJLT_UNROLL for (int j = 0; j < Radix; ++j) v[j] = load(at + j * stride);
    butterflies<Radix>(v);
    FJLT_UNROLL for (int j = 0; j < Radix; ++j) store(at + j * stride, v[j]);
  }
}

// The stages of the transform commute, so those inside a leaf may run before or after those across leaves.
enum class Leaves { first, last };

// Transforms `size` elements of data from `first` on, given leaf(i), which transforms the `unit` elements from i.
// It works depth first, so that each level of cache is finished with before the next is touched.
template <Leaves Order = Leaves::first, class T, class Leaf>
void transform(T* data, int64_t first, int64_t size, int64_t unit, const Leaf& leaf) {
  if (size == unit) return leaf(first);
  const int64_t units = size / unit;
  const int radix = units == 2 ? 2 : units == 4 || units == 16 ? 4 : 8;
  const int64_t part = size / radix;
  const auto combine_parts = [=]() FJLT_LAMBDA {
    if (radix == 8) combine<8>(data + first, part, part);
    if (radix == 4) combine<4>(data + first, part, part);
    if (radix == 2) combine<2>(data + first, part, part);
  };
  if constexpr (Order == Leaves::last) combine_parts();
  for (int64_t at = first; at < first + size; at += part) {
    if (part == unit)
      leaf(at);
    else
      transform<Order>(data, at, part, unit, leaf);
  }
  if constexpr (Order == Leaves::first) combine_parts();
}

// out = H·x without the 1/sqrt(size), where source(i) is the vector of x that starts at element i.
template <class T, class Source>
void hadamard_from(T* out, int64_t size, Source source) {
  constexpr int kWidth = kLanes<T>;
  if (size >= 8 * kWidth) {
    return transform(out, 0, size, 8 * kWidth, [=](int64_t at) FJLT_LAMBDA {
      Vec<T> v[8];
      FJLT_UNROLL for (int j = 0; j < 8; ++j) v[j] = butterflies_within<T>(source(at + j * kWidth));
      butterflies<8>(v);
      FJLT_UNROLL for (int j = 0; j < 8; ++j) store(out + at + j * kWidth, v[j]);
    });
  }
  // Below one vector the source pads with zeros, and the first lanes are the short transform.
  transform(out, 0, std::max<int64_t>(size, kWidth), kWidth,
            [=](int64_t at) { store_some(out + at, butterflies_within<T>(source(at)), size - at); });
}

template <class T>
void hadamard_scaled(const T* x, T* out, int64_t size, T scale) {
  if (size < kLanes<T>) return hadamard_from(out, size, [=](int64_t) { return load_some(x, size) * scale; });
  hadamard_from(out, size, [=](int64_t i) FJLT_LAMBDA {
    if (i % (64 / sizeof(T)) == 0) {
      __builtin_prefetch(x + i + 2048 / sizeof(T));
      __builtin_prefetch(out + i + 2048 / sizeof(T), 1);
    }
    return load(x + i) * scale;
  });
}

// One long row on all the threads: its eighths, then slices of the last stage.
template <class T>
void hadamard_shared(const T* x, T* out, int64_t size, T scale, int threads) {
  const int64_t part = size / 8, slice = 4096;
  parallel(threads, 8, [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);) hadamard_scaled(x + t * part, out + t * part, part, scale);
  });
  parallel(threads, part / slice, [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);) combine<8>(out + t * slice, part, slice);
  });
}

// Multiplies the `Order` parts of a row, each `size` long, by a small matrix.
template <int Order, class T>
void mix_parts(T* row, int64_t size, const T* mixer) {
  for (int64_t i = 0; i < size; i += kLanes<T>) {
    Vec<T> parts[Order];
    for (int j = 0; j < Order; ++j) parts[j] = load_some(row + j * size + i, size - i);
    for (int first = 0; first < Order; first += 4) {
      Vec<T> sums[4] = {};
      FJLT_UNROLL for (int j = 0; j < Order; ++j) FJLT_UNROLL for (int u = 0; u < 4; ++u) sums[u] +=
          mixer[j * Order + first + u] * parts[j];
      FJLT_UNROLL for (int u = 0; u < 4; ++u) store_some(row + (first + u) * size + i, sums[u], size - i);
    }
  }
}

template <class T>
void hadamard_rows(const Hadamard& job) {
  const auto* x = static_cast<const T*>(job.x.start);
  const auto* mixer = static_cast<const T*>(job.mixer);
  auto* out = static_cast<T*>(job.out);
  const int64_t width = job.width, size = width / job.order;
  const T scale = T(1 / std::sqrt(double(width)));
  if (job.rows < job.threads && width >= 1 << 16 && job.order == 1) {
    for (int64_t row = 0; row < job.rows; ++row)
      hadamard_shared(x + row * width, out + row * width, width, scale, job.threads);
    return;
  }
  // Large tasks keep two threads from waiting on the fault of one huge page.
  const int64_t elements = std::clamp<int64_t>(job.rows * width / (4 * job.threads), 1 << 14, 1 << 20);
  const int64_t batch = ceil_div(elements, width);
  parallel(job.threads, ceil_div(job.rows, batch), [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);) {
      for (int64_t row = t * batch; row < std::min(job.rows, (t + 1) * batch); ++row) {
        for (int64_t at = row * width; at < (row + 1) * width; at += size)
          hadamard_scaled(x + at, out + at, size, scale);
        if (job.order == 12) mix_parts<12>(out + row * width, size, mixer);
        if (job.order == 20) mix_parts<20>(out + row * width, size, mixer);
        if (job.order == 28) mix_parts<28>(out + row * width, size, mixer);
      }
    }
  });
}

void hadamard(const Hadamard& job) { job.x.type == Type::f64 ? hadamard_rows<double>(job) : hadamard_rows<float>(job); }

// Sign bits for the vector at element i, set where D is -1. Bit i % 8 of byte i / 8 is element i's.
template <class T>
FJLT_INLINE Vec<BitsOf<T>> sign_mask(const uint8_t* signs, int64_t i) {
  using Bits = BitsOf<T>;
  constexpr int kTop = 8 * sizeof(T) - 1;
  const Bits word = kLanes<T> > 8    ? load_as<uint16_t>(signs + (i >> 3))
                    : kLanes<T> == 8 ? signs[i >> 3]
                                     : signs[i >> 3] >> (i & 7);
  return (splat(word) << (kTop - lane_numbers<Bits>())) & (Bits{1} << kTop);
}

template <class V, class Mask>
FJLT_INLINE V flip(V v, Mask mask) {
  return (V)((Mask)v ^ mask);
}
