// The fused P·H·D and its transpose. H has entries +-1 here: P's values carry every scale.
// Columns are masked to the padded width wherever they are used, so none can reach out of bounds.
#pragma once

#include "simd/vectors.h"
#include "hadamard.h"
#include "simd/convert.h"

// work = H·D times the `size` elements of a row from `first` on, padded with zeros.
template <class T>
FJLT_NOINLINE void transform_row(const Project& job, int64_t row, int64_t first, int64_t size, T* work) {
  const int64_t count = std::min(size, job.in - first);
  const T* x = read<T>(job.x, row * job.in + first, count, work);
  const uint8_t* signs = job.signs + first / 8;
  if (count == size && count >= kLanes<T>) {
    hadamard_from(work, size, [=](int64_t i) FJLT_LAMBDA {
      __builtin_prefetch(x + i + 2048 / sizeof(T));
      return flip(load(x + i), sign_mask<T>(signs, i));
    });
  } else {
    hadamard_from(work, size, [=](int64_t i) FJLT_LAMBDA {
      return i < count ? flip(load_some(x + i, count - i), sign_mask<T>(signs, i)) : Vec<T>{};
    });
  }
}

// P for batches. An FJLT draws the e-th entry of every row from the e-th stretch of columns, so going
// through all the rows for a few entries at a time keeps to a window that stays in the first cache.
template <class T>
struct Bundle {
  static constexpr int kEntries = 8;
  uint32_t places[kEntries];  // in the working memory
  T values[kEntries];
};

// Batches: one row in each lane, of `Parts` vectors. Every butterfly is then a plain vector addition,
// and every entry of P is a load and a multiply-add for each vector, with no gather.
template <class T, int Parts>
class ProjectInLanes {
  static constexpr int kWidth = kLanes<T>;
  static constexpr int kEntries = Bundle<T>::kEntries;
  using V = Vec<T>;

 public:
  static constexpr int kRows = Parts * kWidth;

  // `bundles` holds whole bundles of entries, by bundle and then by row of P. `job` has the rest.
  ProjectInLanes(const Project& job, const Bundle<T>* bundles)
      : job_(job),
        bundles_(bundles),
        outputs_(ceil_div(job.out, kWidth) * kWidth * kRows),
        work_(job.padded * kRows),
        room_(job.x.type == Type::f32 || job.x.type == Type::f64 ? 0 : job.x_width() * kRows) {
    if (job.adjoint) std::fill_n(work_ + 0, job.padded * kRows, T(0));
  }

  void forward(int64_t first) {
    const T* rows[kRows];
    read_rows(first, rows);
    T* const work = work_;
    const int64_t width = job_.in;
    const uint8_t* const signs = job_.signs;
    transform(work, 0, job_.padded * kRows, kWidth * kRows, [&](int64_t at) FJLT_LAMBDA {
      const int64_t i = at / kRows;
      for (int p = 0; p < Parts; ++p) {
        V v[kWidth];
        if (i + kWidth <= width) {
          FJLT_UNROLL for (int j = 0; j < kWidth; ++j) v[j] = load(rows[p * kWidth + j] + i);
        } else {
          FJLT_UNROLL for (int j = 0; j < kWidth; ++j) v[j] =
              i < width ? load_some(rows[p * kWidth + j] + i, width - i) : V{};
        }
        if (i < width) {
          const auto mask = sign_mask<T>(signs, i);
          FJLT_UNROLL for (int j = 0; j < kWidth; ++j) v[j] = flip(v[j], mask);
          transpose<T>(v);
          butterflies<kWidth>(v);
        }
        FJLT_UNROLL for (int j = 0; j < kWidth; ++j) store(work + at + j * kRows + p * kWidth, v[j]);
      }
    });

    // The product below reads no new memory of its own, so the next rows are fetched under it.
    const int64_t coming = std::clamp<int64_t>(job_.rows - first - kRows, 0, kRows) * width * size_of(job_.x.type);
    const char* next =
        static_cast<const char*>(job_.x.start) + (coming ? (first + kRows) * width : 0) * size_of(job_.x.type);
    const int64_t steps = job_.entries / kEntries * job_.out;
    const int64_t lines = job_.padded * kRows * sizeof(T) > (256 << 10) || !steps ? 0 : coming / 64 / steps;
    T *const outputs = outputs_, *const end = outputs + job_.out * kRows;
    std::fill_n(outputs, ceil_div(job_.out, kWidth) * kWidth * kRows, T(0));
    for (const Bundle<T>*bundle = bundles_, *last = bundle + steps; bundle < last;) {
      for (T* y = outputs; y < end; y += kRows, ++bundle, next += lines * 64) {
        prefetch(next, lines * 64);
        V sums[Parts][2] = {};
        FJLT_UNROLL for (int p = 0; p < Parts; ++p) sums[p][0] = load(y + p * kWidth);
        FJLT_UNROLL for (int e = 0; e < kEntries; ++e) {
          FJLT_UNROLL for (int p = 0; p < Parts; ++p) sums[p][e % 2] +=
              bundle->values[e] * load(work + bundle->places[e] + p * kWidth);
        }
        FJLT_UNROLL for (int p = 0; p < Parts; ++p) store(y + p * kWidth, sums[p][0] + sums[p][1]);
      }
    }
    for_the_rest([](T value, T* column, T* y) FJLT_LAMBDA { store(y, load(y) + value * load(column)); });
    const Results results = results_from(first, job_.out);
    for (int64_t i = 0; i < job_.out; i += kWidth) {
      for (int p = 0; p < Parts; ++p) {
        V v[kWidth];
        FJLT_UNROLL for (int j = 0; j < kWidth; ++j) v[j] = load(outputs + (i + j) * kRows + p * kWidth);
        transpose<T>(v);
        results.write(p, i, v);
      }
    }
  }

  // This adds into working memory that holds zeros, and clears each tile again as it reads it.
  void adjoint(int64_t first) {
    const T* rows[kRows];
    read_rows(first, rows);
    T *const work = work_, *const outputs = outputs_, *const end = outputs + job_.out * kRows;
    for (int64_t i = 0; i < job_.out; i += kWidth) {
      for (int p = 0; p < Parts; ++p) {
        V v[kWidth];
        FJLT_UNROLL for (int j = 0; j < kWidth; ++j) v[j] = load_some(rows[p * kWidth + j] + i, job_.out - i);
        transpose<T>(v);
        FJLT_UNROLL for (int j = 0; j < kWidth; ++j) store(outputs + (i + j) * kRows + p * kWidth, v[j]);
      }
    }
    for (const Bundle<T>*bundle = bundles_, *last = bundle + job_.entries / kEntries * job_.out; bundle < last;) {
      for (const T* y = outputs; y < end; y += kRows, ++bundle) {
        const V weights[2] = {load(y), load(y + (Parts - 1) * kWidth)};
        FJLT_UNROLL for (int e = 0; e < kEntries; ++e) {
          T* at = work + bundle->places[e];
          const T value = bundle->values[e];
          FJLT_UNROLL for (int p = 0; p < Parts; ++p)
              store(at + p * kWidth, load(at + p * kWidth) + value * weights[p]);
        }
      }
    }
    for_the_rest([](T value, T* column, T* y) FJLT_LAMBDA { store(column, load(column) + value * load(y)); });
    const Results results = results_from(first, job_.in);
    const uint8_t* const signs = job_.signs;
    // With the leaves last, each tile is written out while it is still in the first cache.
    transform<Leaves::last>(work, 0, job_.padded * kRows, kWidth * kRows, [=](int64_t at) FJLT_LAMBDA {
      const int64_t i = at / kRows;
      for (int p = 0; p < Parts; ++p) {
        V v[kWidth];
        FJLT_UNROLL for (int j = 0; j < kWidth; ++j) v[j] = load(work + at + j * kRows + p * kWidth);
        FJLT_UNROLL for (int j = 0; j < kWidth; ++j) store(work + at + j * kRows + p * kWidth, V{});
        if (i >= results.width) continue;
        butterflies<kWidth>(v);
        transpose<T>(v);
        const auto mask = sign_mask<T>(signs, i);
        FJLT_UNROLL for (int j = 0; j < kWidth; ++j) v[j] = flip(v[j], mask);
        results.write(p, i, v);
      }
    });
  }

 private:
  // The rows of the result that belong to one batch.
  struct Results {
    T* start;
    int64_t rows, width;

    // Writes v[j] from column i of the part's j-th row, leaving out whatever lies past the last row or column.
    FJLT_INLINE void write(int part, int64_t i, const V* v) const {
      FJLT_UNROLL for (int j = 0; j < kWidth; ++j) {
        const int64_t row = part * kWidth + j;
        if (row < rows) store_some(start + row * width + i, v[j], width - i);
      }
    }
  };

  Results results_from(int64_t first, int64_t width) const {
    return {static_cast<T*>(job_.result) + first * width, std::min<int64_t>(kRows, job_.rows - first), width};
  }

  // Lanes past the end of the batch repeat its last row.
  void read_rows(int64_t first, const T** rows) {
    const int64_t width = job_.x_width();
    const bool converts = size_of(job_.x.type) != sizeof(T);
    for (int j = 0; j < kRows; ++j)
      rows[j] = read<T>(job_.x, std::min(first + j, job_.rows - 1) * width, width, room_ + converts * j * width);
  }

  // Calls body(value, column's place, output's place) for the entries that fill no bundle.
  template <class Body>
  FJLT_INLINE void for_the_rest(Body body) {
    const int64_t entries = job_.entries;
    for (int64_t e = entries / kEntries * kEntries; e < entries; ++e)
      for (int64_t i = 0; i < job_.out; ++i)
        for (int p = 0; p < kRows; p += kWidth)
          body(static_cast<const T*>(job_.values)[i * entries + e],
               work_ + (job_.columns[i * entries + e] & (job_.padded - 1)) * kRows + p, outputs_ + i * kRows + p);
  }

  const Project& job_;
  const Bundle<T>* bundles_;
  Scratch<T> outputs_, work_, room_;
};

// Single rows and wide ones: a block at a time. H is the Kronecker product of a transform across
// blocks and one inside them, so entry c of H·x is the sum over blocks b of
// (-1)^<c / block, b> times entry c % block of block b's transform. Only the c that P reads are
// summed: one pass over the input, no padding, and one block of working memory.
template <class T>
class ProjectInBlocks {
  static constexpr int kWidth = kLanes<T>;
  using Bits = BitsOf<T>;

 public:
  ProjectInBlocks(const Project& job, int64_t block)
      : job_(job), values_(static_cast<const T*>(job.values)), block_(block), work_(block), room_(job.out) {}

  // y += the share of the block that starts at element `first` of the row.
  void forward(int64_t row, int64_t first, T* y) {
    T* const work = work_;
    transform_row(job_, row, first, block_, work);
    const int64_t entries = job_.entries;
    const uint32_t last = block_ - 1;
    for (int64_t i = 0; i < job_.out; ++i) {
      const int32_t* columns = job_.columns + i * entries;
      const T* values = values_ + i * entries;
      int64_t e = 0;
      T total = 0;
      if constexpr (std::is_same_v<T, float>) {
        Floats part = {};
        for (; e + kWidth <= entries; e += kWidth) {
          const Ints c = load(columns + e);
          part += flip(load(values + e), parity(c & int32_t(first))) * gather(work, c & int32_t(last));
        }
        total = sum(part);
      }
      for (; e < entries; ++e) total += signed_value(values[e], columns[e] & first) * work[columns[e] & last];
      y[i] += total;
    }
  }

  void adjoint(int64_t row, int64_t first) {
    T* const work = work_;
    const T* y = read<T>(job_.x, row * job_.out, job_.out, room_);
    std::fill(work, work + block_, T(0));
    const int64_t entries = job_.entries, size = block_;
    const uint32_t last = block_ - 1;
    for (int64_t i = 0; i < job_.out; ++i) {
      const int32_t* columns = job_.columns + i * entries;
      const T* values = values_ + i * entries;
      const T weights[2] = {y[i], -y[i]};
      for (int64_t e = 0; e < entries; ++e)
        work[columns[e] & last] += values[e] * weights[__builtin_popcount(columns[e] & first) & 1];
    }
    hadamard_from(work, size, [=](int64_t i) FJLT_LAMBDA { return load_some(work + i, size - i); });
    T* out = static_cast<T*>(job_.result) + row * job_.in + first;
    const int64_t count = std::min(block_, job_.in - first);
    const uint8_t* signs = job_.signs + first / 8;
    for (int64_t i = 0; i < count; i += kWidth)
      store_some(out + i, flip(load_some(work + i, size - i), sign_mask<T>(signs, i)), count - i);
  }

 private:
  static FJLT_INLINE T signed_value(T value, uint32_t bits) { return value * T(1 - 2 * __builtin_parity(bits)); }

  // Each lane's parity, in its sign bit.
  static FJLT_INLINE Vec<uint32_t> parity(Ints bits) {
    auto v = (Vec<uint32_t>)bits;
    FJLT_UNROLL for (int shift = 16; shift; shift /= 2) v ^= v << shift;
    return v & 0x80000000u;
  }

  const Project& job_;
  const T* values_;
  const int64_t block_;
  Scratch<T> work_, room_;
};

template <class T, int Parts>
void project_in_lanes(const Project& job) {
  constexpr int kRows = ProjectInLanes<T, Parts>::kRows;
  constexpr int kEntries = Bundle<T>::kEntries;
  Scratch<Bundle<T>> bundles(job.entries / kEntries * job.out);
  Bundle<T>* bundle = bundles;
  const uint32_t last = job.padded - 1;
  for (int64_t first = 0; first + kEntries <= job.entries; first += kEntries) {
    for (int64_t at = first; at < job.out * job.entries; at += job.entries, ++bundle) {
      using Places = Vec<uint32_t, 4 * kEntries>;
      store(bundle->places, (load_as<Places>(job.columns + at) & last) * kRows);
      std::memcpy(bundle->values, static_cast<const T*>(job.values) + at, sizeof bundle->values);
    }
  }
  // Large tasks keep two threads from waiting on the fault of one huge page.
  const int64_t batch = kRows * std::clamp<int64_t>(job.rows / (kRows * 8 * job.threads), 1, 16);
  parallel(job.threads, ceil_div(job.rows, batch), [&](Tasks& tasks) {
    ProjectInLanes<T, Parts> lanes(job, bundles);
    for (int64_t t; tasks.next(t);)
      for (int64_t first = t * batch; first < std::min(job.rows, (t + 1) * batch); first += kRows)
        job.adjoint ? lanes.adjoint(first) : lanes.forward(first);
  });
}

template <class T>
void project_in_blocks(const Project& job) {
  // Every block pays for all of P, so it is made a few times as large as P where the row allows.
  int64_t block = 1 << 16;
  while (block < 2 * job.out * job.entries && block < 1 << 22) block *= 2;
  block = std::min(block, job.padded);
  // Runs of blocks are summed apart and then in order, so the thread count changes no rounding.
  const int64_t blocks = ceil_div(job.in, block);
  const int64_t run = job.rows >= 64 ? blocks : ceil_div(blocks, 64), runs = ceil_div(blocks, run);
  Scratch<T> partial(job.adjoint || runs == 1 ? 0 : job.rows * runs * job.out);
  T* const out = static_cast<T*>(job.result);
  parallel(job.threads, job.rows * runs, [&](Tasks& tasks) {
    ProjectInBlocks<T> worker(job, block);
    for (int64_t t; tasks.next(t);) {
      T* y = job.adjoint ? nullptr : (runs == 1 ? out : partial) + t * job.out;
      if (y) std::fill(y, y + job.out, T(0));
      for (int64_t b = t % runs * run; b < std::min(blocks, (t % runs + 1) * run); ++b)
        y ? worker.forward(t / runs, b * block, y) : worker.adjoint(t / runs, b * block);
    }
  });
  if (job.adjoint || runs == 1) return;
  std::fill(out, out + job.rows * job.out, T(0));
  for (int64_t t = 0; t < job.rows * runs; ++t)
    for (int64_t i = 0; i < job.out; ++i) out[t / runs * job.out + i] += partial[t * job.out + i];
}

template <class T>
void project_rows(const Project& job) {
  // Lanes pay while their working set stays in cache, or while P, not H, is the larger cost.
  const bool fits = job.padded <= 1 << 13 || (job.padded <= 1 << 17 && job.out * job.entries >= job.padded);
  const bool lanes = fits && job.padded >= kLanes<T> && 3 * job.rows > kLanes<T>;
  if (!lanes) return project_in_blocks<T>(job);
  // With a whole cache line for each column, P is read half as often.
  if constexpr (kBytes < 64 && std::is_same_v<T, float>)
    if (job.padded <= 1 << 12 && job.rows >= 4 * kLanes<T> * job.threads) return project_in_lanes<T, 2>(job);
  project_in_lanes<T, 1>(job);
}

void project(const Project& job) { job.x.type == Type::f64 ? project_rows<double>(job) : project_rows<float>(job); }
