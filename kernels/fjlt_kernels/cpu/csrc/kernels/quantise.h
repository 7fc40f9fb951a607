// Discretising residuals. A group is the coordinates of one span that share a 16-bit lane of the
// tile: those at 0 and 1 modulo 4, or those at 2 and 3.
#pragma once

#include "simd/vectors.h"

struct Residual {
  float squares;
  float group_norm;  // of the largest group
};

FJLT_INLINE Residual subtract(const float* x, const float* centre, int64_t width, float* out) {
  Floats total = {}, largest = {};
  for (int64_t first = 0; first < width; first += kSpan) {
    const int64_t end = std::min<int64_t>(width, first + kSpan);
    Floats part[4] = {};
    int64_t i = first;
    auto add = [&](int j) FJLT_LAMBDA {
      const Floats v = load(x + i + j * kFloats) - load(centre + i + j * kFloats);
      store(out + i + j * kFloats, v);
      part[j] += v * v;
    };
    for (; i + 4 * kFloats <= end; i += 4 * kFloats) add(0), add(1), add(2), add(3);
    for (; i < end; i += kFloats) add(0);
    const Floats quarters = fold<4>(part[0] + part[1] + (part[2] + part[3]));
    const Floats groups = quarters + shuffle<Partner<1>>(quarters, quarters);
    total += groups;
    largest = greater(largest, groups);
  }
  return {total[0] + total[2], __builtin_sqrtf(greater(largest[0], largest[2]))};
}

FJLT_INLINE float dot(const float* a, const float* b, int64_t width) {
  Floats sums[2] = {};
  int64_t i = 0;
  for (; i + 2 * kFloats <= width; i += 2 * kFloats) {
    sums[0] += load(a + i) * load(b + i);
    sums[1] += load(a + i + kFloats) * load(b + i + kFloats);
  }
  if (i < width) sums[0] += load(a + i) * load(b + i);
  return sum(sums[0] + sums[1]);
}

// Writes the codes and the stats at one position of these blocks, and returns the centre's dot. A null
// `x` is no row.
float quantise_row(const float* x, const float* centre, int64_t width, float inflation, float* work, int64_t row,
                   uint8_t* codes, float* stats) {
  codes += row / kBlock * kBlock * width + row % kBlock * 4;
  stats += row / kBlock * 3 * kBlock + row % kBlock;
  const Residual residual = subtract(x ? x : centre, centre, width, work);
  Floats peaks = {};
  for (int64_t i = 0; i < width; i += kFloats) peaks = greater(peaks, greater(load(work + i), -load(work + i)));
  float step = greater(residual.group_norm / kRowNorm, kLeastStep);
  step = greater(step, largest(peaks) / kRowPeak);

  const float inverse = 1 / step;
  Floats errors = {}, dots = {};
  for (int64_t i = 0; i < width; i += kFloats) {
    const Floats v = load(work + i);
    const Ints code = round_to_ints(v * inverse);
    const Floats whole = __builtin_convertvector(code, Floats), error = v - whole * step;
    errors += error * error;
    dots += whole * load(centre + i);
    const auto words = (Ints)pack_bytes(code, code, code, code);
    FJLT_UNROLL for (int j = 0; j < kFloats / 4; ++j)
        store(codes + (i + 4 * j) * kBlock, (uint32_t(words[j]) & 0x7f7f7f7fu) ^ 0x40404040u);  // + kZero
  }
  const float norm = __builtin_sqrtf(residual.squares);
  const float reach = inflation ? norm + __builtin_sqrtf(dot(centre, centre, width)) : 0;
  stats[0] = x ? norm : kInfinity;
  stats[kBlock] = step;
  stats[2 * kBlock] = __builtin_sqrtf(sum(errors)) + inflation * reach;
  return step * sum(dots);
}

void quantise(const Quantise& job) {
  const int64_t width = job.width, batch = ceil_div(2048, width);
  const std::vector<float> origin(width);
  parallel(job.threads, ceil_div(job.blocks, batch), [&](Tasks& tasks) {
    Scratch<float> work(width);
    for (int64_t t; tasks.next(t);) {
      for (int64_t row = t * batch * kBlock; row < std::min(job.blocks, (t + 1) * batch) * kBlock; ++row) {
        const float* centre = origin.data();
        if (job.owners) {
          require(0 <= job.owners[row] && job.owners[row] < job.lists, "owners holds a number that is no centre's");
          centre = job.centres + job.owners[row] * width;
        }
        const float* x = row < job.count && job.slots[row] >= 0 ? job.rows + row * width : nullptr;
        job.centre_dots[row] = quantise_row(x, centre, width, job.inflation, work, row, job.codes, job.stats);
      }
    }
  });
}
