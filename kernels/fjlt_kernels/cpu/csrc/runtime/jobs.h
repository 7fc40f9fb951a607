// What each kernel is given. module.cpp checks every shape before it fills one of these, and the
// kernels check or mask every index that they read from a tensor.
#pragma once

// Standard headers come in here, ahead of any target pragma, so that their templates are compiled
// for the baseline processor in every translation unit.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <optional>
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

// The table formats; fjlt_kernels/_layouts.py explains them and holds the same numbers.
constexpr int kBlock = 16;
constexpr int kSpan = 512;
constexpr int kZero = 64;
constexpr float kRowNorm = 234, kRowPeak = 63, kQueryNorm = 127, kLeastStep = 1e-20f, kFarthest = 0x1p50f;
constexpr float kRotationError = 0x1p-17f, kBallSlack = 1.01f;
constexpr int kTrailer = 3, kMostCentres = 1 << 16, kErrorCodes = 1 << 9, kCodesPerOctave = 32;
constexpr int64_t kMissing = std::numeric_limits<int64_t>::min();
constexpr int kKeyBytes = 5, kKeyShift = 63 - 8 * kKeyBytes, kMostBands = 64;
constexpr int kCodeBlock = 64;
constexpr int kMostSignWidth = 4096;  // whose sums of 6-bit entries fit 16 bits

inline int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

inline void require(bool holds, const char* otherwise) {
  if (__builtin_expect(!holds, 0)) throw std::invalid_argument(otherwise);
}

enum class Type { f32, f64, f16, bf16, u8, i32, i64, boolean, i8 };
inline int size_of(Type type) {
  constexpr int kSizes[] = {4, 8, 2, 2, 1, 4, 8, 1, 1};
  return kSizes[int(type)];
}
struct Float16 {
  uint16_t bits;
};
struct BFloat16 {
  uint16_t bits;
};
struct Codebook {
  const float* centres;
  int32_t count, bits;
  int32_t code_words, words;  // of a row
};
// Rows of one width. Those of type i32 are packed, and have a codebook.
struct Numbers {
  const void* start;
  Type type;
  Codebook codebook = {};
  bool is_packed() const { return type == Type::i32; }
  int64_t row_bytes(int64_t dim) const { return is_packed() ? 4 * int64_t{codebook.words} : dim * size_of(type); }
};

struct Neighbour {
  float distance;
  int64_t id;
  bool operator<(const Neighbour& other) const {
    return distance < other.distance || (distance == other.distance && id < other.id);
  }
};

// The widest power of two that fits in `width`.
inline int64_t window_of(int64_t width) { return int64_t{1} << (63 - __builtin_clzll(width)); }

struct Hadamard {
  Numbers x;
  const void* mixer;  // order × order, or null for an order of 1
  void* out;
  int64_t rows, width, order;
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

struct Rotation {
  const uint8_t* signs;
  int64_t width, steps;
  int64_t step_bytes() const { return 2 * ceil_div(window_of(width), 16); }
};

struct Rotate {
  Numbers x;
  Rotation rotation;
  void* out;
  int64_t rows;
  bool adjoint;
  int threads;
};

// The records from here on mirror those of the same names in _layouts.py, which explains each field.
struct Preconditioner {
  const float *origin, *basis;  // With no basis, the rotation serves.
  Rotation rotation;
  int64_t padded, width;
  double scale;
  float tail;
  bool normalise, precise;
  struct {
    const uint8_t* codes;
    const float* stats;
  } rounded = {};
};

struct Precondition {
  Numbers x;
  int64_t rows, dim;
  Preconditioner map;
  float* out;
  int threads;
};

struct Quantise {
  const float *rows, *centres;
  const int32_t *slots, *owners;  // With no owners, the centre is the origin.
  int64_t count, blocks, lists, width;
  float inflation;
  uint8_t* codes;
  float *stats, *centre_dots;
  int threads;
};

struct Decode {
  Numbers packed;
  int64_t rows, dim;
  float* out;
  int threads;
};

struct Centres {
  const float* points;
  const uint8_t* codes;
  const float* stats;
  int64_t count, width;
  const uint8_t* bits = nullptr;  // in place of `points`
};

struct Assign {
  const float* points;
  int64_t count;
  Centres centres;
  const int32_t* barred;
  int32_t* lists;
  float* squares;
  int threads;
};

enum class Metric { l2, cosine, ip, hamming, l1, unequal };

struct Rows {
  Numbers vectors;
  const int64_t* ids;
  const int32_t* expiry;
  int64_t count, dim;
  int32_t version;
  Metric metric;
};

struct Matching {
  const int64_t *attributes, *values;
  const int32_t* columns;
  int64_t attribute_count, conditions, same;

  bool admits(int64_t q, int64_t slot) const {
    for (int64_t i = 0; i < conditions; ++i) {
      const int64_t own = values[q * conditions + i];
      const int64_t theirs = attributes[slot * attribute_count + std::min<uint64_t>(columns[i], attribute_count - 1)];
      if ((theirs == own) != (i < same) || theirs == kMissing || own == kMissing) return false;
    }
    return true;
  }
};

struct Filter {
  const bool* mask;
  int64_t mask_length, mask_stride;
  bool by_id;
  const int64_t* excluded;
  int64_t excluded_count;
  Matching matching = {};
  const int32_t* lists = nullptr;
};

// A row of k distances and ids for each query.
struct Neighbours {
  float* distances;
  int64_t* ids;
};

// What a search has done for one query.
struct Work {
  int64_t lists, scanned, rescored;
};

// Threads that scan different lists may count for the same query.
inline void tally(int64_t& total, int64_t amount) { __atomic_fetch_add(&total, amount, __ATOMIC_RELAXED); }

// What `rescore` and `search` have in common.
struct Question {
  Numbers queries;
  int64_t count, k;
  Rows rows;
  Filter filter;
  int64_t pending_first, pending_end;
  Neighbours known, out;
  Work* work;  // of each query, or null
  int threads;

  bool is_filtered() const { return rows.expiry || filter.mask || filter.excluded_count || filter.matching.conditions; }

  bool admits(int64_t q, int64_t slot) const {
    return allows(q, slot) && !(filter.excluded_count && excludes(q, rows.ids[slot]));
  }

  // Removals, the attributes, and the mask.
  bool allows(int64_t q, int64_t slot) const {
    if (rows.expiry && rows.expiry[slot] <= rows.version) return false;
    if (!filter.matching.admits(q, slot)) return false;
    if (!filter.mask) return true;
    const uint64_t at = filter.by_id ? rows.ids[slot] : slot;
    return at < uint64_t(filter.mask_length) && filter.mask[q * filter.mask_stride + at];
  }

  bool excludes(int64_t q, int64_t id) const {
    const int64_t* at = filter.excluded + q * filter.excluded_count;
    for (int64_t left = filter.excluded_count; left > 1; left -= left / 2) at += at[left / 2] <= id ? left / 2 : 0;
    return *at == id;
  }
};

struct Rescore : Question {
  const int32_t* slots;
  const int32_t* lengths;  // of each query's slots, which a search has admitted; or null, for `candidates`
  int64_t candidates, stride;
  bool is_being_listed = false;  // whether other threads may still be writing the slots of other queries
};

enum class Codec { int8, binary, packed };

struct Table {
  Codec codec;
  const uint8_t* codes;
  const float* stats;  // for int8 codes
  const int32_t* slots;
  int64_t blocks, width, groups;
  const uint8_t* signs = nullptr;
  const float* sign_terms = nullptr;
};

struct InvertedLists {
  Centres centres;  // A count of 0 marks a flat table.
  const int32_t *offsets, *sizes, *homes;
  const float *radii, *spreads;
  int64_t copies;
};

struct Probes {
  float n_probe, reach, most_crowding;
};

// The three budgets of _budgets.py in one record. A field that a budget lacks keeps its value from here.
struct Budget {
  enum class Tag { bounded, estimated, radius } tag = Tag::bounded;
  int64_t rank = 0, first_rows = 1, max_rescored = std::numeric_limits<int64_t>::max();
  float margin = 1;  // the share of the bound on a key's error that is allowed for
  float shrink = 1, sketch_factor = 1, tail_noise = 0, tail_guard = 0, radius = 0;
  std::optional<Probes> probes;
  std::optional<float> sign_sigmas;

  bool has_reach() const { return probes && probes->reach > 0; }
};

// The values of these two come from _stopping_rule.py, which explains them.
struct StoppingRule {
  float place_power, least_centre, ip_sigmas, ip_slope, crowd_factor, crowd_spare;
};

struct Margins {
  float long_tail_from, long_tail_slope, sign_lists, sign_slope;
};

struct Intervals {
  float sigmas, largest, spare;
};

struct Search : Question {
  Preconditioner map;
  const float* offset;
  double row_scale;
  Table table;
  InvertedLists lists;
  Budget budget;
  StoppingRule stopping;
  Margins margins;
  // One of these is set, or else `out`.
  float* units;
  std::vector<std::vector<Neighbour>>* within;
  char* unfinished;
  // With intervals, `within` gets each candidate's key and slot, and nothing is rescored.
  std::optional<Intervals> intervals;
  const float* caps;
  float* limits;

  // Hamming keys are true distances, whatever the budget.
  bool has_true_keys() const { return budget.tag != Budget::Tag::estimated || table.codec == Codec::binary; }
};

struct Rerank {
  Numbers originals;
  const int64_t *places, *owners;
  const int32_t* slots;
  Rows rows;
  Rotation rotation;
  const float* queries;
  int64_t original_count, query_count, pairs;
  float largest;
  float *distances, *excesses;
  int threads;
};

constexpr int kLeaf = 32, kFan = 16;

// The node of this level that has a place.
inline int64_t node_of(int64_t place, int level) { return uint64_t(place) / kLeaf >> 4 * level; }

struct Tree {
  const void *points, *boxes;
  const int32_t* slots;
  const int64_t *ids, *least_ids;
  int64_t count, dim;
  int64_t level_starts[8];  // in groups
};

struct SpatialOrder {
  Numbers points;
  const int64_t* clouds;
  int64_t count, dim, run;  // A node of `run` points is not split.
  int32_t* order;
  int threads;
};

struct SearchTree : Question {
  Tree tree;
  double radius;
  const int32_t *spans, *order;
  void* distances;
  int64_t* ids;
  std::vector<std::vector<Neighbour>>* within;  // for a range search
};

struct Farthest {
  Numbers points;
  Tree tree;  // A count of 0 marks that there is none.
  const int64_t *offsets, *starts, *pick_offsets;
  int64_t count, dim, clouds, picks;
  int64_t* out;
  int threads;
};

struct SetDistances {
  const float* queries;
  const int32_t *lengths, *spans, *chosen;
  Rows rows;
  int64_t count, points, sets, candidates, stride;
  float* out;
  int threads;
};

struct SetEstimates {
  const float* table;
  const int32_t *homes, *spans;
  int64_t count, lists, points, slots, sets;
  float* out;
  int threads;
};

struct LookUp {
  const uint8_t* sketches;
  const int64_t *picks, *entries, *prefixes, *quotas, *places;
  int64_t count, sketch_bytes, bands, rows, slot_bits, width;
  int32_t* slots;
  int64_t *taken, *sharing;
  int threads;
};

struct Scatter {
  Numbers values;
  const int64_t *offsets, *columns, *keys;
  int64_t rows, entries, blocks, outputs;
  void* out;
  int threads;
};

struct Kernels {
  const char* name;
  void (*hadamard)(const Hadamard&);
  void (*project)(const Project&);
  void (*rotate)(const Rotate&);
  void (*precondition)(const Precondition&);
  void (*quantise)(const Quantise&);
  void (*decode)(const Decode&);
  void (*assign)(const Assign&);
  void (*search)(const Search&);
  void (*rescore)(const Rescore&);
  void (*rerank)(const Rerank&);
  void (*spatial_order)(const SpatialOrder&);
  void (*search_tree)(const SearchTree&);
  void (*farthest_points)(const Farthest&);
  void (*set_distances)(const SetDistances&);
  void (*set_estimates)(const SetEstimates&);
  void (*look_up)(const LookUp&);
  void (*scatter)(const Scatter&);
  double (*peak)(int64_t steps);
};

// Each is null where the compiler or the processor lacks the instructions.
const Kernels* portable_kernels();
const Kernels* avx2_kernels();
const Kernels* avx512_kernels();
const Kernels* vnni_kernels();
const Kernels* neon_kernels();

}  // namespace fjlt
