// The first pass, on the signs of the codes. reference/signs.py gives the estimate and the layout.
#pragma once

#include "simd/vectors.h"
#include "tile.h"

template <int Half>
struct Interleaved {
  static constexpr int at(int i, int n) { return Half * n / 2 + i / 2 + i % 2 * n; }
};

// One query. For each four of its coordinates, a table holds their sum under all 16 choices of sign.
class SignPass {
  static constexpr int kTop = 63;          // of an entry, so that four add up within a byte
  static constexpr float kSigma = 0.6f;    // of an estimate, over f·|q - c|
  static constexpr int64_t kRun = 32;      // blocks that are summed before their keys are made
  static constexpr int64_t kAhead = 4096;  // bytes that are fetched before they are needed

 public:
  explicit SignPass(const Search& job)
      : job_(job),
        width_(job.table.width),
        bytes_(2 * width_),
        padded_(ceil_div(bytes_, 2 * kBytes) * 2 * kBytes),
        ahead_(ceil_div(kAhead, bytes_ + 2 * kBlock * sizeof(float))),
        tables_(2 * padded_),
        head_(width_) {
    std::fill_n(tables_ + 0, 2 * padded_, uint8_t{0});
  }

  void hold(const float* query, int64_t lists) {
    const Margins& rule = job_.margins;
    sigmas_ = *job_.budget.sign_sigmas + rule.sign_slope * std::log(greater(lists / rule.sign_lists, 1.0f));
    std::copy_n(query, width_, head_ + 0);
    last_ = job_.map.tail ? std::exchange(head_[width_ - 1], 0.0f) : 0;
    Floats peaks = {};
    for (int64_t i = 0; i < width_; i += kFloats) {
      const Floats sizes = greater(load<float>(head_ + i), -load<float>(head_ + i));
      const Floats pairs = sizes + shuffle<Partner<1>>(sizes, sizes);
      peaks = greater(peaks, pairs + shuffle<Partner<2>>(pairs, pairs));
    }
    step_ = greater(largest(peaks) / (kTop / 2.0f - 0.01f), kLeastStep);
    for (int64_t at = 0; at < bytes_; at += kBytes) {
      for (int half = 0; half < 2; ++half) {
        auto entries = [&](int part) FJLT_LAMBDA {
          const int64_t entry = at + part * kFloats;
          if (entry >= bytes_) return Ints{};
          const Ints choices = lane_numbers<int32_t>() + int32_t(entry % 16);
          Floats sums = {};
          FJLT_UNROLL for (int j = 0; j < 4; ++j) {
            const Floats own = splat(head_[entry / 16 * 8 + 4 * half + j]);
            sums += (choices & 1 << j) != 0 ? own : -own;
          }
          return round_to_ints(sums * (1 / step_) + kTop / 2.0f);
        };
        store(tables_ + half * padded_ + at, pack_bytes(entries(0), entries(1), entries(2), entries(3)));
      }
    }
  }

  void prefetch_for(int64_t first, int64_t end) const {
    const int64_t blocks = std::min(end - first, ahead_);
    prefetch(job_.table.signs + first * bytes_, blocks * bytes_);
    prefetch(job_.table.sign_terms + first * 2 * kBlock, blocks * 2 * kBlock * sizeof(float));
  }

  // Calls keep(block, rows) for each block with rows that may have keys within the limit. `to_centre` is the
  // query's key to the centre, and `reach` the length of the head of its residual.
  template <class Keep>
  FJLT_INLINE void scan(int64_t first, int64_t end, float to_centre, float reach, float limit, Keep keep) const {
    // The entries are rounded, which adds a twelfth of a squared step for each table.
    const float sigma = __builtin_sqrtf(kSigma * kSigma * reach * reach + step_ * step_ * width_ / 48);
    const float start = step_ * kTop * width_ / 4 - 2 * sigmas_ * sigma;
    const float most = limit - to_centre + (__builtin_fabsf(limit) + __builtin_fabsf(to_centre)) * 0x1p-12f;
    alignas(64) uint16_t sums[kRun * kBlock];
    for (; first < end; first += kRun) {
      const int64_t count = std::min(kRun, end - first);
      const float* terms = job_.table.sign_terms + first * 2 * kBlock;
      for (int64_t b = 0; b < count; ++b) {
        if (first + b + ahead_ < end) prefetch_for(first + b + ahead_, first + b + ahead_ + 1);
        sum_block(first + b, sums + b * kBlock);
      }
      for (int64_t b = 0; b < count; ++b, terms += 2 * kBlock) {
        uint32_t rows = 0;
        FJLT_UNROLL for (int i = 0; i < kBlock; i += kFloats) {
          const auto pairs = load_as<Vec<uint32_t>>(terms + kBlock + i);
          const Floats factors = (Floats)(pairs & 0xffff0000u), lasts = (Floats)(pairs << 16);
          const Floats products = __builtin_convertvector(widen_shorts(sums + b * kBlock + i), Floats);
          const Floats keys = load(terms + i) + factors * (start - 2 * step_ * products) - 2 * last_ * lasts;
          rows |= lanes_set(keys <= most) << i;
        }
        if (rows) keep(first + b, rows);
      }
    }
  }

 private:
  // A lane of 16 bytes holds one byte of each row. So each lane has its own tables, and the lanes are added last.
  FJLT_INLINE void sum_block(int64_t block, uint16_t* sums) const {
    const uint8_t* signs = job_.table.signs + block * bytes_;
    // The tables are zero past a block's end, so it is harmless to read on, except past the table's.
    const int64_t left = (job_.table.blocks - block) * bytes_;
    Shorts both = {}, odd = {};
    for (int64_t at = 0; at < padded_; at += 2 * kBytes) {
      Bytes four = {};
      FJLT_UNROLL for (int64_t i = at; i < at + 2 * kBytes; i += kBytes) {
        const Bytes rows = load_some(signs + i, left - i);
        four += look_up_lanes(load<uint8_t>(tables_ + i), rows & 15);
        four += look_up_lanes(load<uint8_t>(tables_ + padded_ + i), (Bytes)((Shorts)rows >> 4) & 15);
      }
      both += (Shorts)four;
      odd += (Shorts)four >> 8;
    }
    const Shorts evens = fold<8>(both - (odd << 8)), odds = fold<8>(odd);
    const auto a = load_as<Vec<uint16_t, 16>>(&evens), b = load_as<Vec<uint16_t, 16>>(&odds);
    store(sums, shuffle<Interleaved<0>>(a, b));
    store(sums + 8, shuffle<Interleaved<1>>(a, b));
  }

  const Search& job_;
  const int64_t width_, bytes_, padded_;  // `bytes_` are those of a block
  const int64_t ahead_;                   // blocks
  Scratch<uint8_t> tables_;               // for the low halves of the bytes, and then for the high halves
  Scratch<float> head_;
  float sigmas_ = 0, step_ = 0, last_ = 0;
};
