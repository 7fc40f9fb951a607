// The inner product of a list's scan: a few queries against one or two blocks of 16 rows, in registers.
#pragma once

#include "simd/vectors.h"
#include "quantise.h"

constexpr int kParts = kBlock / kFloats;           // vectors across a block
constexpr int kTileBlocks = kBytes == 64 ? 2 : 1;  // as many as the registers hold

// Queries, each discretised around the centre of the list being scanned.
class Tile {
 public:
  // Keys are squared distances, or by `inner_product` minus twice the product. They will lie
  // `margin` error bounds low. In a `flat` table, each query meets many rows.
  Tile(int64_t width, float margin, bool inner_product, bool flat = false)
      : width_(width),
        spans_(ceil_div(width, kSpan)),
        half_root_(0.5f * std::sqrt(float(width))),
        margin_(margin),
        rounding_(inner_product ? 0 : margin * float(width + 32) * 0x1p-23f),
        shrink_(inner_product ? 0 : 1 - rounding_),
        // Inner products have no residual to keep the bound small, and long rows' distances differ little.
        measures_error_(margin >= 1 && (inner_product || flat || width >= 384)),
        codes_(spans_ * kQueries * kSpan),
        starts_(spans_ * kQueries),
        work_(width + kBytes) {
    std::fill(work_ + width, work_ + width + kBytes, 0.0f);
  }

  int size = 0;
  int32_t owners[kQueries];
  float limits[kQueries];

  FJLT_INLINE Residual centre_on(const float* query, const float* centre) {
    return subtract(query, centre, width_, work_);
  }

  // Adds the query that centre_on was last given, and its key to the centre itself.
  FJLT_INLINE void push(int32_t owner, Residual residual, float to_centre) {
    const int j = size++;
    const float step = greater(residual.group_norm / kQueryNorm, kLeastStep), inverse = 1 / step;
    const float* v = work_;
    for (int64_t span = 0; span < spans_; ++span, v += kSpan) {
      int8_t* codes = codes_ + (span * kQueries + j) * kSpan;
      Dot::Sum offset = {};
      for (int64_t i = 0, end = std::min<int64_t>(kSpan, width_ - span * kSpan); i < end; i += kBytes) {
        auto code = [&](int part) FJLT_LAMBDA { return round_to_ints(load(v + i + part * kFloats) * inverse); };
        const Bytes packed = pack_bytes(code(0), code(1), code(2), code(3));
        store(codes + i, packed);
        offset = Dot::add(offset, splat(uint8_t{kZero}), packed);
      }
      // Rows are stored kZero too high; each sum starts from minus what that adds.
      starts_[span * kQueries + j] = ((Ints)(-fold<4 / sizeof(offset[0])>(offset)))[0];
    }
    const float error = step * (measures_error_ ? rounding_error(inverse) : half_root_);
    owners[j] = owner;
    to_centre_[j] = to_centre;
    weights_[j] = 2 * step;
    by_error_[j] = 2 * margin_ * (__builtin_sqrtf(residual.squares) + error);
    by_norm_[j] = 2 * margin_ * error;
  }

  // Calls emit(query, part, keys less base(query)) for the first N queries and B blocks. With `ReadsOn`, it
  // fetches the blocks after them.
  template <int N, int B, bool ReadsOn = true, class Emit>
  FJLT_INLINE void score(const uint8_t* rows, const float* stats, Emit emit) const {
    constexpr int kAll = B * kParts;
    const int64_t next = kBlock * width_;
    const uint8_t* ahead = rows + (next <= 4096 ? B * next : 1024);
    Ints earlier[N][kAll];
    Dot::Sum sums[N][kAll];
    for (int64_t span = 0;; ++span) {
      const int8_t* codes = codes_ + span * kQueries * kSpan;
      FJLT_UNROLL for (int j = 0; j < N; ++j) FJLT_UNROLL for (int p = 0; p < kAll; ++p) sums[j][p] =
          (Dot::Sum)splat(starts_[span * kQueries + j]);
      const int8_t* const end = codes + std::min<int64_t>(kSpan, width_ - span * kSpan);
      do {
        FJLT_UNROLL for (int step = 0; step < 4; ++step) {
          // The same place in the next blocks, or a little ahead where that is far.
          FJLT_UNROLL for (int b = 0; b < B * ReadsOn; ++b) __builtin_prefetch(ahead + b * next + step * 64);
          accumulate<N, B>(sums, rows + step * 64, next, codes + step * 4);
        }
        rows += 256, ahead += 256;
      } while ((codes += 16) < end);
      if (span + 1 == spans_) break;
      FJLT_UNROLL for (int j = 0; j < N; ++j) FJLT_UNROLL for (int p = 0; p < kAll; ++p)
          store(&earlier[j][p], span ? earlier[j][p] + Dot::total(sums[j][p]) : Dot::total(sums[j][p]));
      asm volatile("" : : "r"(earlier) : "memory");  // Keeps these out of the loop's registers.
    }
    auto finish = [&](auto several_spans) FJLT_LAMBDA {
      FJLT_UNROLL for (int p = 0; p < kAll; ++p) {
        const float* own = stats + p / kParts * 3 * kBlock + p % kParts * kFloats;
        const Floats norms = load(own), squares = norms * norms * shrink_;
        const Floats steps = load(own + kBlock), errors = load(own + 2 * kBlock);
        FJLT_UNROLL for (int j = 0; j < N; ++j) {
          Ints dots = Dot::total(sums[j][p]);
          if (several_spans) dots += earlier[j][p];
          const Floats products = __builtin_convertvector(dots, Floats) * steps;
          emit(j, p, squares - by_error_[j] * errors - by_norm_[j] * norms - weights_[j] * products);
        }
      }
    };
    spans_ > 1 ? finish(std::true_type{}) : finish(std::false_type{});
  }

  float base(int j) const { return to_centre_[j] * (1 - rounding_); }

  // How far below its estimate lies the key of query j and the row with these stats, or a vector of rows.
  template <class V = float>
  FJLT_INLINE V lowered_by(int j, const float* stats) const {
    const V norm = load_as<V>(stats);
    return by_error_[j] * load_as<V>(stats + 2 * kBlock) + by_norm_[j] * norm +
           rounding_ * (to_centre_[j] + norm * norm);
  }

  template <int N, int B>
  static FJLT_INLINE void accumulate(Dot::Sum (&sums)[N][B * kParts], const uint8_t* rows, int64_t next,
                                     const int8_t* codes) {
    Bytes parts[B * kParts];
    FJLT_UNROLL for (int p = 0; p < B * kParts; ++p) parts[p] = load(rows + p / kParts * next + p % kParts * kBytes);
    FJLT_UNROLL for (int j = 0; j < N; ++j) {
      const auto four = (Bytes)splat(load_as<int32_t>(codes + j * kSpan));
      FJLT_UNROLL for (int p = 0; p < B * kParts; ++p) sums[j][p] = Dot::add(sums[j][p], parts[p], four);
    }
  }

 private:
  float rounding_error(float inverse) const {
    Floats squares = {};
    for (int64_t i = 0; i < width_; i += kFloats) {
      const Floats v = load<float>(work_ + i) * inverse, error = v - __builtin_convertvector(round_to_ints(v), Floats);
      squares += error * error;
    }
    return __builtin_sqrtf(sum(squares)) + 1e-3f * half_root_;
  }

  const int64_t width_, spans_;
  const float half_root_, margin_, rounding_, shrink_;
  const bool measures_error_;  // of each query's rounding, or allows for the worst
  float to_centre_[kQueries], weights_[kQueries], by_error_[kQueries], by_norm_[kQueries];
  Scratch<int8_t> codes_;
  Scratch<int32_t> starts_;
  Scratch<float> work_;
};

// Calls body(constant count, first) on runs of blocks that cover [first, end).
template <int Most = kTileBlocks, class Body>
FJLT_INLINE void by_tiles(int64_t first, int64_t end, Body body) {
  for (; first + Most <= end; first += Most) body(std::integral_constant<int, Most>{}, first);
  if constexpr (Most > 1) by_tiles<Most / 2>(first, end, body);
}

// The tile's multiply-adds alone, on operands in registers: the limit that a scan is held against.
// Returns how many it made.
double peak(int64_t steps) {
  Dot::Sum sums[kQueries * kParts] = {};
  Bytes operand = splat(uint8_t(steps));
  for (int64_t step = 0; step < steps; ++step) {
    FJLT_UNROLL for (int i = 0; i < kQueries * kParts; ++i) {
      asm volatile("" : FJLT_IN_REGISTER(operand));
      sums[i] = Dot::add(sums[i], operand, operand);
    }
  }
  FJLT_UNROLL for (int i = 0; i < kQueries * kParts; ++i) asm volatile("" : FJLT_IN_REGISTER(sums[i]));
  return double(steps) * kQueries * kParts * kBytes;
}
