// What each kernel is given. module.cpp checks every shape before it fills one of these, and the
// kernels check or mask every index that they read from a tensor.
#pragma once

// Standard headers come in here, ahead of any target pragma, so that their templates are compiled
// for the baseline processor in every translation unit.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <stdexcept>
#include <type_traits>
#include <utility>
#include <vector>

#include "parallel.h"

#define FJLT_INLINE inline __attribute__((always_inline))
#define FJLT_LAMBDA __attribute__((always_inline))
#define FJLT_NOINLINE __attribute__((noinline))
#define FJLT_UNROLL _Pragma("GCC unroll 32")

namespace fjlt {

constexpr float kInfinity = std::numeric_limits<float>::infinity();

// The table formats; fjlt_kernels/tables.py explains them and holds the same numbers.
constexpr int kBlock = 16;
constexpr int kSpan = 512;
constexpr int kZero = 64;
constexpr float kRowNorm = 234, kRowPeak = 63, kQueryNorm = 127, kLeastStep = 1e-20f, kFarthest = 0x1p40f;
constexpr int kCodeBlock = 64;

inline int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

inline void require(bool holds, const char* otherwise) {
  if (__builtin_expect(!holds, 0)) throw std::invalid_argument(otherwise);
}

enum class Type { f32, f64, f16, bf16, u8, i32, i64 };
inline int size_of(Type type) {
  constexpr int kSizes[] = {4, 8, 2, 2, 1, 4, 8};
  return kSizes[int(type)];
}
struct Float16 {
  uint16_t bits;
};
struct BFloat16 {
  uint16_t bits;
};
struct Numbers {
  const void* start;
  Type type;
};

struct Neighbour {
  float distance;
  int64_t id;
  bool operator<(const Neighbour& other) const {
    return distance < other.distance || (distance == other.distance && id < other.id);
  }
};

// Puts the `best` smallest first, in order.
template <class T>
void sort_nearest(T* items, int64_t count, int64_t best) {
  if (count > 2 * best) std::nth_element(items, items + best, items + count), count = best;
  std::sort(items, items + count);
}

struct Hadamard {
  Numbers x;
  void* out;
  int64_t rows, width;
  int threads;
};

struct Project {
  Numbers x;
  const uint8_t* signs;
  const int32_t* columns;
  const void* values;
  void* result;
  int64_t rows, in, padded, out, entries;
  bool adjoint;
  int threads;
  int64_t x_width() const { return adjoint ? out : in; }
};

struct Centring {
  Numbers x;
  const float* origin;
  int64_t rows, dim, padded;
  double scale, norm;
};

struct Rotate : Centring {
  const uint8_t* signs;
  float* out;
  int64_t width, rounds;
  int threads;
};

struct Reduce : Centring {
  const float* basis;
  float* out;
  int64_t width;
  float lift;
  int threads;
};

struct Quantise {
  const float *rows, *centres;
  const int32_t* cells;
  uint8_t* codes;
  float* stats;
  int64_t blocks, count, width;
  int threads;
};

struct Blocks {
  const uint8_t* codes;
  const float* stats;
  int64_t count;
};

struct Centres {
  const float* points;
  Blocks blocks;
  int64_t count, width;
};

struct Assign {
  const float* points;
  int64_t count;
  Centres centres;
  const int32_t* barred;
  int32_t* cells;
  float* squares;
  int threads;
};

struct Rows : Blocks {
  const int32_t *slots, *offsets;
};

struct Probe {
  const float* queries;
  int64_t count;
  Centres centres;
  Rows rows, copies;
  const int32_t *sizes, *homes;  // Without homes there are no copies.
  const float *radii, *limits;
  int64_t rank, keep, first_rows, first_cells;
  float margin, stretch, budget, decay, slack, tail;
  int32_t* found;
  float* floors;
  int32_t* visited;
  int threads;
};

enum class Metric { l2, cosine, ip, hamming, l1, unequal };

struct Rescore {
  Numbers queries, vectors;
  const int64_t* ids;
  const int32_t* slots;
  int64_t count, rows, dim, candidates, k;
  bool shared;
  Metric metric;
  float* distances;
  int64_t* nearest;
  int threads;
};

enum class Code { bits, counts, symbols };

struct CodeProbe {
  const uint8_t *queries, *codes;
  const int32_t *offsets, *labels, *cells, *limits;
  int64_t count, width, blocks, cell_count, probes, k;
  bool shared, exchangeable;
  Code kind;
  int32_t *distances, *nearest;
  int threads;
};

struct Kernels {
  const char* name;
  void (*hadamard)(const Hadamard&);
  void (*project)(const Project&);
  void (*rotate)(const Rotate&);
  void (*reduce)(const Reduce&);
  void (*quantise)(const Quantise&);
  void (*assign)(const Assign&);
  void (*probe)(const Probe&);
  void (*rescore)(const Rescore&);
  void (*code_probe)(const CodeProbe&);
  double (*peak)(int64_t steps);
};

// Each is null where the compiler or the processor lacks the instructions.
const Kernels* portable_kernels();
const Kernels* avx2_kernels();
const Kernels* avx512_kernels();
const Kernels* vnni_kernels();
const Kernels* neon_kernels();

}  // namespace fjlt
