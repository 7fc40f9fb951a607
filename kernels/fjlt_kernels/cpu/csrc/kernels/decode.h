// Packed rows: to floats, and to the blocks that a scan reads. Codebook, in _layouts.py, has the layout.
#pragma once

#include "simd/vectors.h"
#include "intervals.h"
#include "precondition.h"
#include "quantise.h"
#include "simd/convert.h"

// Calls body(constant bits).
template <class Body>
FJLT_INLINE void with_bits(int bits, Body body) {
  with_constant<4>(__builtin_ctz(bits) + 1,
                   [&](auto n) FJLT_LAMBDA { body(std::integral_constant<int, 1 << (n() - 1)>{}); });
}

// Four successive codes of a word, as bytes.
template <int Bits, class Words>
FJLT_INLINE Words field_of(Words words, int field) {
  return words >> (Bits * field) & (((1u << Bits) - 1) * 0x01010101u);
}

FJLT_INLINE const uint32_t* packed_row(const Numbers& packed, int64_t row) {
  return static_cast<const uint32_t*>(packed.start) + row * packed.codebook.words;
}

FJLT_INLINE float step_of(const uint32_t* trailer) {
  const uint32_t bits = trailer[0] & -kErrorCodes;
  return load_as<float>(&bits);
}

inline void decode_row(const Numbers& packed, int64_t row, int64_t dim, float* out) {
  const Codebook& book = packed.codebook;
  const uint32_t *words = packed_row(packed, row), *trailer = words + book.code_words;
  const float* centre = book.centres + std::min<int64_t>(trailer[2] % kMostCentres, book.count - 1) * dim;
  const float step = step_of(trailer);
  with_bits(book.bits, [&](auto bits) FJLT_LAMBDA {
    constexpr int kFields = 8 / bits(), kRun = 512;
    constexpr float kMiddle = bits() == 8 ? 129.5f : ((1 << bits()) - 1) / 2.0f;
    uint32_t fields[kRun / 4];
    for (int64_t first = 0; first < dim; first += kRun, words += kRun / 4 / kFields) {
      const int64_t count = std::min<int64_t>(kRun, dim - first);
      for (int64_t w = 0, end = ceil_div(count, 4 * kFields); w < end; ++w)
        FJLT_UNROLL for (int f = 0; f < kFields; ++f) fields[w * kFields + f] = field_of<bits()>(words[w], f);
      const auto* codes = reinterpret_cast<const uint8_t*>(fields);
      int64_t i = 0;
      for (; i + kFloats <= count; i += kFloats)
        store(out + first + i, load(centre + first + i) + (load_floats(codes + i) - kMiddle) * step);
      for (; i < count; ++i) out[first + i] = centre[first + i] + (codes[i] - kMiddle) * step;
    }
  });
}

void decode(const Decode& job) {
  const int64_t batch = ceil_div(1 << 15, job.dim);
  parallel(job.threads, ceil_div(job.rows, batch), [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);)
      for (int64_t row = t * batch; row < std::min(job.rows, (t + 1) * batch); ++row)
        decode_row(job.packed, row, job.dim, job.out + row * job.dim);
  });
}

// Some blocks of a table whose rows are packed, in the layout of one that has codes of its own.
class UnpackedBlocks {
  using Words = Vec<uint32_t>;

 public:
  static int64_t blocks_for(int64_t width) { return ceil_div(256 << 10, kBlock * width); }

  explicit UnpackedBlocks(const Search& job)
      : codes(blocks_for(job.table.width) * kBlock * job.table.width),
        stats(blocks_for(job.table.width) * 3 * kBlock),
        offsets(room_for_intervals(job)),
        spreads(room_for_intervals(job)),
        job_(job),
        row_(job.table.width),
        work_(job.table.width),
        conditioning_{{row_ + 0, Type::f32}, 1, job.rows.dim, job.map, nullptr, 1} {
    if (job.rows.metric != Metric::ip) return;
    conditioning_.map.origin = job.offset;
    conditioning_.map.scale = job.row_scale;
    conditioning_.map.normalise = false;
  }

  const Scratch<uint8_t> codes;
  const Scratch<float> stats;
  const Scratch<float> offsets, spreads;  // of each row, if the search has intervals

  FJLT_NOINLINE void unpack(int64_t list, int64_t first, int64_t end) {
    const int32_t* slots = job_.table.slots + first * kBlock;
    const int64_t count = (end - first) * kBlock, bytes = job_.rows.vectors.row_bytes(0);
    for (int64_t i = 0; i < count; ++i)
      require(slots[i] < job_.rows.count, "slots holds a row past the end of vectors");
    require(job_.rows.count, "a table of packed rows needs rows");
    const int64_t ahead = kFloats * std::clamp<int64_t>(4096 / (kFloats * bytes), 1, 4);
    auto fetch = [&](int64_t from, int64_t to) FJLT_LAMBDA {
      for (int64_t i = from; i < std::min(to, count); ++i) prefetch(row_at(slots[i]), bytes + 60);
    };
    fetch(0, ahead);
    with_bits(job_.rows.vectors.codebook.bits, [&](auto bits) FJLT_LAMBDA {
      for (int64_t i = 0; i < count; i += kFloats) {
        fetch(i + ahead, i + ahead + kFloats);
        unpack_rows<bits()>(slots + i, i / kBlock, i % kBlock);
        const Floats stretches = job_.intervals ? widen(slots + i, i) : splat(1.0f);
        for (int64_t j = i; j < i + kFloats; ++j)
          if (slots[j] >= 0 && trailer_at(slots[j])[2] % kMostCentres != list)
            recentre(slots[j], list, j, stretches[j - i]);
      }
    });
  }

 private:
  static int64_t room_for_intervals(const Search& job) {
    return job.intervals ? blocks_for(job.table.width) * kBlock : 0;
  }

  // Stretches one vector of rows, and notes their offsets and spreads.
  FJLT_NOINLINE Floats widen(const int32_t* slots, int64_t position) {
    float* own = stats + position / kBlock * 3 * kBlock + position % kBlock;
    alignas(64) float errors[kFloats];
    for (int j = 0; j < kFloats; ++j) errors[j] = slots[j] < 0 ? 0 : coding_error(*trailer_at(slots[j]));
    const RowIntervals found = intervals_of(job_, load<float>(errors), load(own));
    store(own + kBlock, load(own + kBlock) * found.stretches);
    store(own + 2 * kBlock, load(own + 2 * kBlock) * found.stretches);
    store(offsets + position, found.offsets);
    store(spreads + position, found.spreads);
    return found.stretches;
  }

  FJLT_INLINE const uint32_t* row_at(int32_t slot) const { return packed_row(job_.rows.vectors, std::max(slot, 0)); }

  FJLT_INLINE const uint32_t* trailer_at(int32_t slot) const {
    return row_at(slot) + job_.rows.vectors.codebook.code_words;
  }

  // A row that was coded around another centre is rounded again, around this list's, for this scan alone.
  FJLT_NOINLINE void recentre(int32_t slot, int64_t list, int64_t position, float stretch) {
    const int64_t width = job_.table.width;
    decode_row(job_.rows.vectors, slot, job_.rows.dim, row_);
    centre_row(conditioning_, 0, row_);
    const uint32_t* trailer = trailer_at(slot);
    if (stretch != 1) {
      const Centres& centres = job_.lists.centres;
      const float* own = centres.points + std::min<int64_t>(trailer[2] % kMostCentres, centres.count - 1) * width;
      for (int64_t i = 0; i < width; ++i) row_[i] += (stretch - 1) * (row_[i] - own[i]);
      const float norm = load_as<float>(trailer + 1) * job_.row_scale;
      if (job_.rows.metric != Metric::ip) offsets[position] += (stretch * stretch - 1) * norm * norm;
    }
    const float inflation = job_.rows.metric == Metric::ip ? (width + 32) * 0x1p-22f : 0;
    quantise_row(row_, job_.lists.centres.points + list * width, width, inflation, work_, position, codes, stats);
    if (job_.rows.metric != Metric::cosine || step_of(trailer) || trailer[2] % kMostCentres) return;
    float& norm = stats[position / kBlock * 3 * kBlock + position % kBlock];
    norm = std::hypot(norm, float(job_.row_scale));  // A zero row is as far as an orthogonal one.
  }

  // One vector of rows. Past a row's codes lies anything, which meets only the query's zeros.
  template <int Bits>
  FJLT_INLINE void unpack_rows(const int32_t* slots, int64_t block, int lane) {
    constexpr int kFields = 8 / Bits;
    const Codebook& book = job_.rows.vectors.codebook;
    const int64_t groups = job_.table.width / 4;
    const uint32_t *rows[kFloats], *const last = packed_row(job_.rows.vectors, job_.rows.count);
    const float scale = job_.row_scale;
    float* own = stats + block * 3 * kBlock + lane;
    for (int j = 0; j < kFloats; ++j) {
      rows[j] = row_at(slots[j]);
      const uint32_t *trailer = rows[j] + book.code_words, error = trailer[2] & -kMostCentres;
      own[j] = slots[j] < 0 ? kInfinity : load_as<float>(trailer + 1) * scale;
      own[kBlock + j] = step_of(trailer) * scale * (Bits == 8 ? 4 : 0.5f);
      own[2 * kBlock + j] = load_as<float>(&error) * scale;
    }
    uint8_t* out = codes + block * kBlock * job_.table.width + 4 * lane;
    for (int64_t word = 0; word * kFields < groups; word += kFloats) {
      Words words[kFloats];
      FJLT_UNROLL for (int j = 0; j < kFloats; ++j) words[j] = load_some(rows[j] + word, last - rows[j] - word);
      transpose<uint32_t>(words);
      FJLT_UNROLL for (int w = 0; w < kFloats; ++w) {
        if ((word + w) * kFields >= groups) break;
        FJLT_UNROLL for (int f = 0; f < kFields; ++f, out += 4 * kBlock) {
          if (Bits == 1 && (word + w) * kFields + f >= groups) break;
          if constexpr (Bits == 8)
            store(out, field_of<6>(words[w] >> 2, 0) + (kZero - 32) * 0x01010101u);
          else
            store(out, 2 * field_of<Bits>(words[w], f) + (kZero + 1 - (1 << Bits)) * 0x01010101u);
        }
      }
    }
  }

  const Search& job_;
  Scratch<float> row_, work_;
  Precondition conditioning_;
};
