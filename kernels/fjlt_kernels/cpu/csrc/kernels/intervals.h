// What a packed row says about the distance to its original. reference/intervals.py has the formulas.
#pragma once

#include "simd/vectors.h"

constexpr float kMostLoss = 0.6f, kRoughness = 0.04f, kMostRescaling = 0.5f;

// 2 to the power of each code's octaves.
struct ErrorRatios {
  float of[kErrorCodes] = {};
  constexpr ErrorRatios() {
    double ratio = 1.0 / (1 << kErrorCodes / 2 / kCodesPerOctave);
    for (float& each : of) each = ratio, ratio *= 1.0218971486541166;
  }
};

// From the first word of a row's trailer. It is negative if the row does not record its error.
FJLT_INLINE float coding_error(uint32_t word) {
  static constexpr ErrorRatios kRatios;
  const uint32_t code = word % kErrorCodes, bits = word - code;
  return code || !bits ? load_as<float>(&bits) * kRatios.of[code] : -1;
}

FJLT_INLINE Floats roots(Floats v) {
  FJLT_UNROLL for (int i = 0; i < kFloats; ++i) v[i] = __builtin_sqrtf(v[i]);
  return v;
}

struct RowIntervals {
  Floats stretches, offsets, spreads;
};

// `errors` are those of `coding_error`, and `norms` are in the table's coordinates.
FJLT_INLINE RowIntervals intervals_of(const Search& job, Floats errors, Floats norms) {
  const float scale = job.row_scale, sigmas = job.intervals->sigmas, spare = job.intervals->spare * scale;
  const Ints is_known = errors >= 0;
  errors = (is_known ? errors : splat(job.intervals->largest)) * scale;
  Floats bounds = errors + spare, rescaled = {};
  norms = norms < kInfinity ? greater(norms, splat(1e-30f)) : splat(1.0f);
  const Floats ratios = errors / norms, losses = ratios * ratios / 2;
  const Ints is_estimated = is_known & (losses <= kMostLoss) & (splat(sigmas) > 0);
  const Floats stretches = 1 / (1 - (is_estimated ? losses : Floats{})), across = errors * stretches;
  Floats deviations = across / std::sqrt(float(std::max<int64_t>(1, job.rows.dim - 1)));
  if (job.rows.metric == Metric::cosine) {
    const Floats shares = bounds / scale, inverses = scale / greater(norms, splat(1.0f));
    bounds = shares < 1 ? bounds * (1 + shares * shares / 2) : splat(2 * scale);
    rescaled =
        errors * lesser(roots(greater(inverses * inverses - 1, Floats{}) / float(job.rows.dim)), splat(kMostRescaling));
    deviations = roots(deviations * deviations + rescaled * rescaled);
  }
  const Floats offsets = is_estimated ? sigmas * rescaled * errors * ratios + spare * spare : bounds * bounds;
  return {stretches, job.rows.metric == Metric::ip ? Floats{} : offsets,
          is_estimated ? sigmas * deviations + kRoughness * losses * norms + spare : bounds};
}

// From a scan's key or upper to that of the original. `length` is the query's, or negative unless the metric is
// the inner product.
template <bool IsUpper>
FJLT_INLINE float widened(float key, float offset, float spread, float length) {
  if (length >= 0) return key + (IsUpper ? 2 : -2) * length * spread;
  const float rest = greater(key - offset, 0.0f), far = __builtin_sqrtf(spread * spread + rest) + spread;
  const float root = IsUpper ? far : rest / greater(far, 1e-30f);
  return root * root;
}
