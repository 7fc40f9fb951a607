// A random rotation at any width. reference/rotate.py defines it.
#pragma once

#include "simd/vectors.h"
#include "hadamard.h"
#include "simd/convert.h"

// Replaces each element of the first half, and its fellow in the last, by their sum and difference over √2.
template <class T>
FJLT_INLINE void mix_halves(T* row, int64_t width) {
  const int64_t half = width / 2;
  const T root = T(std::sqrt(0.5));
  for (int64_t i = 0; i < half; i += kLanes<T>) {
    T *low = row + i, *high = low + width - half;
    const Vec<T> a = load_some(low, half - i) * root, b = load_some(high, half - i) * root;
    store_some(low, a + b, half - i);
    store_some(high, a - b, half - i);
  }
}

template <class T>
FJLT_NOINLINE void rotate_row(const Rotation& map, T* row, bool adjoint) {
  const int64_t window = window_of(map.width);
  const T shrink = T(1 / std::sqrt(double(window)));
  for (int64_t done = 0; done < map.steps; ++done) {
    const int64_t step = adjoint ? map.steps - 1 - done : done;
    const uint8_t* signs = map.signs + step * map.step_bytes();
    T* part = row + (step % 2 ? map.width - window : 0);
    const bool mixes = step % 2 && window < map.width;
    auto with_signs = [=](int64_t i)
                          FJLT_LAMBDA { return flip(load_some(part + i, window - i), sign_mask<T>(signs, i)); };
    if (adjoint) {
      if (mixes) mix_halves(row, map.width);
      hadamard_scaled(part, part, window, shrink);
      for (int64_t i = 0; i < window; i += kLanes<T>) store_some(part + i, with_signs(i), window - i);
    } else {
      hadamard_from(part, window, [=](int64_t i) FJLT_LAMBDA { return with_signs(i) * shrink; });
      if (mixes) mix_halves(row, map.width);
    }
  }
}

template <class T>
void rotate_rows(const Rotate& job) {
  const int64_t width = job.rotation.width, batch = ceil_div(1 << 14, width);
  parallel(job.threads, ceil_div(job.rows, batch), [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);) {
      for (int64_t row = t * batch; row < std::min(job.rows, (t + 1) * batch); ++row) {
        T* out = static_cast<T*>(job.out) + row * width;
        const T* x = read<T>(job.x, row * width, width, out);
        if (x != out) std::copy_n(x, width, out);
        rotate_row(job.rotation, out, job.adjoint);
      }
    }
  });
}

void rotate(const Rotate& job) { job.x.type == Type::f64 ? rotate_rows<double>(job) : rotate_rows<float>(job); }
