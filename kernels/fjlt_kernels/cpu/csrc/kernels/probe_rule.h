// How many lists a query probes. reference/probe_rule.py defines the features and the rule.
#pragma once

#include "simd/vectors.h"
#include "tile.h"

struct Surroundings {
  const float* keys;  // to each centre; infinite for an empty list and for padding
  int64_t stride;
  float nearest, spread, radius, length;
  int first_lists;
  bool inner_product;
};

void probe_features(const Surroundings& at, float* features) {
  Floats totals = {};
  Ints counts = {};
  for (int64_t i = 0; i < at.stride; i += kFloats) {
    const Floats gaps = load(at.keys + i) - at.nearest;
    totals += gaps < kInfinity ? gaps : Floats{};
    counts -= gaps < kInfinity;
  }
  // In units of the nearest list's spread.
  const float unit = greater(at.inner_product ? at.length * __builtin_sqrtf(at.spread) : at.spread, 1e-30f);
  auto bounded = [](float value) { return lesser(greater(value, 1e-6f), 1e9f); };
  const float centre = at.inner_product ? 1 : bounded(at.nearest / unit);
  const float radius = bounded(at.inner_product ? 1 + (at.radius - at.nearest) / unit : at.radius / unit);
  const float gap = bounded(sum(totals) / std::max(1, sum(counts)) / unit);
  const float cross = __builtin_sqrtf(centre), beyond = radius - centre;

  constexpr int kScales = 9;
  const float scales[kScales] = {gap / 8,
                                 gap / 2,
                                 gap,
                                 radius / 2,
                                 1.5f * radius,
                                 cross / 2,
                                 1.5f * cross,
                                 greater(beyond, 0.0f) + 1,
                                 bounded(__builtin_fabsf(beyond))};
  Floats weights[kScales] = {};
  for (int64_t i = 0; i < at.stride; i += kFloats) {
    const Floats gaps = (load(at.keys + i) - at.nearest) * (1 / unit);
    FJLT_UNROLL for (int j = 0; j < kScales; ++j) weights[j] += greater(scales[j] - gaps, Floats{});
  }
  for (int j = 0; j < kScales; ++j) features[j] = std::log(greater(sum(weights[j]) / scales[j], 1.0f));
  features[9] = 3 * radius / (radius + centre + 1);
  features[10] = 3 * radius / (radius + 1);
  features[11] = 3 * centre / (centre + 1);
  features[12] = 3 * gap / (gap + cross);
  features[13] = std::copysign(std::log(1 + __builtin_fabsf(beyond) / cross), beyond);
  features[14] = std::copysign(std::log(1 + __builtin_fabsf(beyond) / gap), beyond);
  features[15] = std::log(float(at.first_lists));
}

float log_n_probe(const Probes& probes, const StoppingRule& stopping, const float* features) {
  const float *weights = probes.rule, *lows = weights + kFeatures, *highs = lows + kFeatures,
              *penalties = highs + kFeatures;
  const float *means = penalties + kFeatures, *whitening = means + kFeatures;
  float total = 0, white[kFeatures] = {}, squares = 0;
  for (int i = 0; i < kFeatures; ++i) {
    const float inside = lesser(greater(features[i], lows[i]), highs[i]);
    total += probes.slope * weights[i] * inside + penalties[i] * __builtin_fabsf(features[i] - inside);
    for (int j = 0; j < kFeatures; ++j) white[j] += (features[i] - means[i]) * whitening[i * kFeatures + j];
  }
  for (int j = 0; j < kFeatures; ++j) squares += white[j] * white[j];
  const float mahalanobis = __builtin_sqrtf(squares / kFeatures);
  const float unusual = greater(stopping.unusual_slope * (mahalanobis - stopping.unusual_from), 0.0f);
  const float outlying = lesser(greater(mahalanobis - stopping.outlier_from, 0.0f), stopping.most_outlier_units);
  return total + lesser(unusual, stopping.most_unusual_margin) + probes.outlier_margin * outlying;
}

// A key that at least `wanted` of the keys are within, and at most a sixteenth more if ties allow.
float key_of_rank(const float* keys, int64_t stride, float lowest, int64_t wanted) {
  Floats tops = splat(lowest);
  for (int64_t i = 0; i < stride; i += kFloats)
    tops = greater(load(keys + i) < kInfinity ? load(keys + i) : splat(lowest), tops);
  float low = lowest, high = largest(tops);
  for (int step = 0; step < 60; ++step) {
    const float middle = low + (high - low) * (step < 2 ? 0.25f : 0.5f);
    Ints counts[kParts] = {};
    for (int64_t i = 0; i < stride; i += kBlock)
      FJLT_UNROLL for (int p = 0; p < kParts; ++p) counts[p] -= load(keys + i + p * kFloats) <= middle;
    for (int p = 1; p < kParts; ++p) counts[0] += counts[p];
    const int64_t count = sum(counts[0]);
    (count < wanted ? low : high) = middle;
    if (wanted <= count && count <= wanted + wanted / 16) break;
  }
  return high;
}
