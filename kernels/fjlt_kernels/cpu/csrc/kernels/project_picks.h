// P·H·D for rows up to a few thousand wide, on AVX-512. An FJLT draws the e-th entry of every row of
// P from the e-th stretch of columns. While a stretch fits a few registers, one permutation fetches
// that entry for 16 outputs, so there is neither a gather nor a transposition of the rows.
#pragma once

#include "simd/vectors.h"
#include "project.h"

class Picks {
 public:
  static constexpr int kPair = 2 * kFloats;  // what one permutation reaches
  static constexpr int kMostPairs = 4;

  static bool may_serve(const Project& job) {
    return !job.adjoint && job.x.type != Type::f64 && job.entries % kFloats == 0 && job.padded >= kMostPairs * kPair &&
           job.padded <= job.entries * kMostPairs * kPair;
  }

  // Lays P out by entry, then by vector of outputs, and sees how far apart an entry's columns lie.
  explicit Picks(const Project& job)
      : job_(job),
        vectors_(ceil_div(job.out, kFloats)),
        picks_(job.entries * vectors_),
        lanes_(job.entries * vectors_) {
    Ints spread = {};
    const auto* values = static_cast<const float*>(job.values);
    for (int64_t e = 0; e < job.entries; e += kFloats) {
      for (int64_t o = 0; o < vectors_; ++o) {
        Floats columns[kFloats], weights[kFloats];
        FJLT_UNROLL for (int j = 0; j < kFloats; ++j) {
          const int64_t at = std::min(o * kFloats + j, job.out - 1) * job.entries + e;
          spread |= load(job.columns + at) ^ load(job.columns + e);
          columns[j] = (Floats)load(job.columns + at), weights[j] = load(values + at);
        }
        transpose<float>(columns), transpose<float>(weights);
        FJLT_UNROLL for (int j = 0; j < kFloats; ++j) picks_[(e + j) * vectors_ + o] = {(Ints)columns[j], weights[j]};
      }
    }
    for (int j = 0; j < kFloats; ++j)
      while (pairs_ <= kMostPairs && uint32_t(spread[j]) >= uint32_t(pairs_ * kPair)) pairs_ *= 2;
    for (int64_t i = 0; pairs_ > 1 && serves() && i < job.entries * vectors_; ++i)
      for (int pair = 0; pair < pairs_; ++pair)
        lanes_[i][pair] = lanes_set((picks_[i].columns & (pairs_ - 1) * kPair) == pair * kPair);
  }

  bool serves() const { return pairs_ <= kMostPairs; }

  // The stretches of all the rows in hand fill 24 registers.
  void run() const { pairs_ == 1 ? run<1, 2, 6>() : pairs_ == 2 ? run<2, 1, 6>() : run<4, 1, 3>(); }

 private:
  struct Pick {
    Ints columns;
    Floats values;
  };

  template <int Pairs, int Entries, int Rows>
  void run() const {
    const int64_t batch = Rows * std::clamp<int64_t>(job_.rows / (Rows * 8 * job_.threads), 1, 32);
    parallel(job_.threads, ceil_div(job_.rows, batch), [&](Tasks& tasks) {
      Scratch<float> work(Rows * job_.padded);
      Scratch<Floats> sums(Rows * vectors_);
      for (int64_t t; tasks.next(t);) {
        int64_t row = t * batch;
        const int64_t end = std::min(job_.rows, row + batch);
        for (; row + Rows <= end; row += Rows) project<Pairs, Entries, Rows>(row, work, sums);
        for (; row < end; ++row) project<Pairs, Entries, 1>(row, work, sums);
      }
    });
  }

  template <int Pairs, int Entries, int Rows>
  FJLT_NOINLINE void project(int64_t first, float* work, Floats* sums) const {
    const int64_t padded = job_.padded, vectors = vectors_, size = job_.in * size_of(job_.x.type);
    for (int r = 0; r < Rows; ++r) transform_row(job_, first + r, 0, padded, work + r * padded);
    std::fill(sums, sums + Rows * vectors, Floats{});

    // The next rows are fetched under the product, a few lines at each step.
    const char* next = static_cast<const char*>(job_.x.start) + (first + Rows) * size;
    const char* const last = next + std::min<int64_t>(Rows, job_.rows - first - Rows) * size;
    for (int64_t e = 0; e < job_.entries; e += Entries) {
      Floats stretches[Rows][Entries][2 * Pairs];
      FJLT_UNROLL for (int u = 0; u < Entries; ++u) {
        const float* start = work + (picks_[(e + u) * vectors].columns[0] & (padded - Pairs * kPair));
        FJLT_UNROLL for (int r = 0; r < Rows; ++r) FJLT_UNROLL for (int v = 0; v < 2 * Pairs; ++v) stretches[r][u][v] =
            load(start + r * padded + v * kFloats);
      }
      const Pick* pick = picks_ + e * vectors;
      const auto* lanes = lanes_ + e * vectors;
      for (Floats *at = sums, *end = sums + Rows * vectors; at < end; at += Rows, ++pick, ++lanes) {
        if (next < last) prefetch(next, 128), next += 128;
        Pick own[Entries];
        FJLT_UNROLL for (int u = 0; u < Entries; ++u) own[u] = {pick[u * vectors].columns, pick[u * vectors].values};
        uint16_t masks[Pairs];
        FJLT_UNROLL for (int pair = 0; pair < Pairs; ++pair) masks[pair] = Pairs > 1 ? (*lanes)[pair] : 0xffff;
        FJLT_UNROLL for (int r = 0; r < Rows; ++r) {
          Floats total = at[r];
          FJLT_UNROLL for (int u = 0; u < Entries; ++u) {
            // Each lane starts as a column, and the pair that holds that column replaces it.
            Ints picked = own[u].columns;
            FJLT_UNROLL for (int pair = 0; pair < Pairs; ++pair) picked = (Ints)_mm512_mask2_permutex2var_ps(
                stretches[r][u][2 * pair], (__m512i)picked, masks[pair], stretches[r][u][2 * pair + 1]);
            total += (Floats)picked * own[u].values;
          }
          at[r] = total;
        }
      }
    }
    for (int r = 0; r < Rows; ++r) {
      float* out = static_cast<float*>(job_.result) + (first + r) * job_.out;
      for (int64_t o = 0; o < vectors; ++o) store_some(out + o * kFloats, sums[o * Rows + r], job_.out - o * kFloats);
    }
  }

  const Project& job_;
  const int64_t vectors_;
  Scratch<Pick> picks_;
  Scratch<uint16_t[kMostPairs]> lanes_;  // for each pick, the lanes that each pair serves
  int pairs_ = 1;
};

void project_picking(const Project& job) {
  if (Picks::may_serve(job))
    if (const Picks picks(job); picks.serves()) return picks.run();
  project(job);
}
