// The rows whose keys start as a query's do.
#pragma once

#include "simd/vectors.h"

// How many of each band's entries are at most its `most`. The bands go in step, so that their cache
// misses overlap.
inline void count_up_to(const LookUp& job, const int64_t* most, int64_t* counts) {
  std::fill_n(counts, job.bands, 0);
  for (int64_t left = job.rows; left > 1; left -= left / 2)
    for (int64_t b = 0; b < job.bands; ++b)
      counts[b] += left / 2 & -int64_t(job.entries[b * job.rows + counts[b] + left / 2 - 1] <= most[b]);
  for (int64_t b = 0; b < job.bands; ++b) counts[b] += job.entries[b * job.rows + counts[b]] <= most[b];
}

inline void look_up_one(const LookUp& job, int64_t q) {
  const int64_t rest = std::numeric_limits<int64_t>::max() >> std::clamp<int64_t>(job.prefixes[q], 0, 63);
  const int64_t slot_mask = (int64_t{1} << job.slot_bits) - 1, quota = std::clamp<int64_t>(job.quotas[q], 0, job.width);
  int64_t keys[kMostBands], most[kMostBands], starts[kMostBands], ends[kMostBands], middles[kMostBands];
  for (int64_t b = 0; b < job.bands; ++b) {
    keys[b] = 0;
    for (int i = 0; i < kKeyBytes; ++i)
      keys[b] = keys[b] << 8 | job.sketches[q * job.sketch_bytes + job.picks[b * kKeyBytes + i]];
    keys[b] <<= kKeyShift;
    most[b] = (keys[b] & ~rest) - 1;
  }
  count_up_to(job, most, starts);
  for (int64_t b = 0; b < job.bands; ++b) most[b] = keys[b] | rest;
  count_up_to(job, most, ends);
  int64_t sharing = 0;
  for (int64_t b = 0; b < job.bands; ++b) sharing += ends[b] - starts[b];
  if (sharing > quota) {
    for (int64_t b = 0; b < job.bands; ++b) most[b] = ((keys[b] & ~slot_mask) | (job.places[b] & slot_mask)) - 1;
    count_up_to(job, most, middles);
    for (int64_t b = 0; b < job.bands; ++b) {
      const int64_t size = std::min(ends[b] - starts[b], quota / job.bands);
      starts[b] = std::min(std::max(middles[b] - size / 2, starts[b]), ends[b] - size);
      ends[b] = starts[b] + size;
    }
  }
  int32_t* slots = job.slots + q * job.width;
  int64_t taken = 0;
  for (int64_t b = 0; b < job.bands; ++b)
    for (int64_t at = starts[b]; at < ends[b] && taken < job.width; ++at)
      slots[taken++] = job.entries[b * job.rows + at] & slot_mask;
  std::fill(slots + taken, slots + job.width, -1);
  job.taken[q] = taken;
  job.sharing[q] = sharing;
}

void look_up(const LookUp& job) {
  for (int64_t i = 0; i < job.bands * kKeyBytes; ++i)
    require(0 <= job.picks[i] && job.picks[i] < job.sketch_bytes, "picks holds a byte that no sketch has");
  parallel(job.threads, ceil_div(job.count, 16), [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);)
      for (int64_t q = t * 16; q < std::min(job.count, (t + 1) * 16); ++q) look_up_one(job, q);
  });
}
