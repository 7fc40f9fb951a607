// Which lists a query probes. reference/probe_rule.py defines the rule.
#pragma once

#include "simd/vectors.h"
#include "tile.h"

// `stride` is a multiple of kBlock. The keys of empty lists and of padding are infinite.
int64_t count_within(const float* keys, int64_t stride, float key) {
  Ints counts[kParts] = {};
  for (int64_t i = 0; i < stride; i += kBlock)
    FJLT_UNROLL for (int p = 0; p < kParts; ++p) counts[p] -= load(keys + i + p * kFloats) <= key;
  for (int p = 1; p < kParts; ++p) counts[0] += counts[p];
  return sum(counts[0]);
}

float unit_by_distance(const StoppingRule& rule, float upper, float nearest, float spread) {
  upper = greater(upper, 1e-30f);
  const float centre = greater(nearest, rule.least_centre * upper);
  return upper * std::sqrt(std::sqrt(upper / centre * (spread / centre)));
}

// The key within which the rule holds, to 1% of its gap. It bisects on the log of the gap over the bound.
float key_in_reach(const StoppingRule& rule, const float* keys, int64_t stride, float nearest, float bound) {
  float low = -rule.place_power * std::log(float(stride)), high = 0;
  for (int step = 0; step < 7; ++step) {
    const float middle = (low + high) / 2, within = count_within(keys, stride, nearest + bound * std::exp(middle));
    (middle + rule.place_power * std::log(within) <= 0 ? low : high) = middle;
  }
  return nearest + bound * std::exp(high);
}

// A key that at least `wanted` of the keys are within, and at most a sixteenth more if ties allow.
float key_of_rank(const float* keys, int64_t stride, float lowest, int64_t wanted) {
  Floats tops = splat(lowest);
  for (int64_t i = 0; i < stride; i += kFloats)
    tops = greater(load(keys + i) < kInfinity ? load(keys + i) : splat(lowest), tops);
  float low = lowest, high = largest(tops);
  for (int step = 0; step < 60; ++step) {
    const float middle = low + (high - low) * (step < 2 ? 0.25f : 0.5f);
    const int64_t count = count_within(keys, stride, middle);
    (count < wanted ? low : high) = middle;
    if (wanted <= count && count <= wanted + wanted / 16) break;
  }
  return high;
}
