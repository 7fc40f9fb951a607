// Hamming distances. A block holds 64 rows, byte by byte, so one vector operation serves many rows.
#pragma once

#include "simd/vectors.h"

constexpr int kCodeParts = kCodeBlock / kBytes;
constexpr int kCodeQueries = 5;

// One query's distances to the rows of a block.
struct BlockSums {
  Shorts evens[kCodeParts], odds[kCodeParts];

  int32_t at(int row) const {
    return load_as<uint16_t>(reinterpret_cast<const char*>(row % 2 ? odds : evens) + row / 2 * 2);
  }

  // A bit for each row that is within the limit.
  FJLT_INLINE uint64_t within(uint16_t limit) const {
    uint64_t rows = 0;
    FJLT_UNROLL for (int p = 0; p < kCodeParts; ++p) {
      // A 32-bit lane holds two even rows and two odd ones.
      const auto even = (Ints)(evens[p] <= limit), odd = (Ints)(odds[p] <= limit);
      const Ints tops[4] = {(even & 1) != 0, (odd & 1) != 0, even < 0, odd < 0};
      FJLT_UNROLL for (int u = 0; u < 4; ++u) for (uint32_t lanes = lanes_set(tops[u]); lanes; lanes &= lanes - 1)
          rows |= uint64_t{1} << (p * kBytes + 4 * __builtin_ctz(lanes) + u);
    }
    return rows;
  }
};

class BitSummer {
  static constexpr int64_t kChunk = 31;  // bytes whose distances fit one 8-bit sum

 public:
  BitSummer(const uint8_t* codes, int64_t width) : codes_(codes), width_(width) {}

  // Calls offer(query, block, sums) where some row's distance is within most(query). A block is dropped
  // as soon as its first bytes show that none is.
  template <int N, class Most, class Offer>
  FJLT_NOINLINE void scan(int64_t first, int64_t last, const uint8_t* const* queries, Most most, Offer offer) {
    const int64_t width = width_;
    for (int64_t b = first; b < last; ++b) {
      const uint8_t* rows = codes_ + b * width * kCodeBlock;
      BlockSums totals[N];
      const int64_t first_look = std::min(width, patience_ / 16);
      uint32_t near = 1;
      int64_t seen = 0;
      while (near && seen < width) {
        Bytes sums[N][kCodeParts] = {};
        const int64_t end = std::min(seen + kChunk, seen < first_look ? first_look : width);
        for (int64_t i = seen; i < end; ++i) add_byte<N>(sums, rows + i * kCodeBlock, queries, i);
        near = end < first_look;
        FJLT_UNROLL for (int j = 0; j < N; ++j) {
          Shorts least = splat(uint16_t{65535});
          FJLT_UNROLL for (int p = 0; p < kCodeParts; ++p) {
            const Shorts even = (Shorts)sums[j][p] & 0xff, odd = (Shorts)sums[j][p] >> 8;
            totals[j].evens[p] = seen ? totals[j].evens[p] + even : even;
            totals[j].odds[p] = seen ? totals[j].odds[p] + odd : odd;
            least = lesser(least, lesser(totals[j].evens[p], totals[j].odds[p]));
          }
          const int32_t limit = most(j);
          near |= uint32_t(limit >= 0 && lanes_set((Ints)(least <= uint16_t(limit)) != 0)) << j;
        }
        if (end == first_look)
          patience_ = std::clamp<int64_t>(patience_ + (near && end < width ? 4 : -1), 16, 16 * width);
        seen = end;
      }
      for (; near; near &= near - 1) offer(__builtin_ctz(near), b, totals[__builtin_ctz(near)]);
    }
  }

 private:
  template <int N>
  static FJLT_INLINE void add_byte(Bytes (&sums)[N][kCodeParts], const uint8_t* rows, const uint8_t* const* queries,
                                   int64_t i) {
    BitCounter parts[kCodeParts];
    FJLT_UNROLL for (int p = 0; p < kCodeParts; ++p) parts[p] = BitCounter::of(load(rows + p * kBytes));
    FJLT_UNROLL for (int j = 0; j < N; ++j) BitCounter::add(sums[j], parts, queries[j][i]);
  }

  const uint8_t* const codes_;
  const int64_t width_;
  // 16 times the bytes to add before the first look at the sums. It settles where most blocks can
  // be dropped at that look.
  int64_t patience_ = 16 * 8;
};
