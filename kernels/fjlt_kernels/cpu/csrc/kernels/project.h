// The fused P·H·D and its transpose. H has entries +-1 here: P's values carry every scale.
// Columns are masked to the padded width wherever they are used, so none can reach out of bounds.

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

// Batches: one row in each lane. Every butterfly is then a plain vector addition, and every entry
// of P is one load and one multiply-add for all the rows, with no gather.
template <class T>
class ProjectInLanes {
  static constexpr int kWidth = kLanes<T>;
  using V = Vec<T>;

 public:
  explicit ProjectInLanes(const Project& job)
      : job_(job),
        values_(static_cast<const T*>(job.values)),
        work_(job.padded * kWidth),
        room_(job.x.type == Type::f32 || job.x.type == Type::f64 ? 0 : job.x_width() * kWidth) {}

  void forward(int64_t first) {
    const T* rows[kWidth];
    read_rows(first, rows);
    T* const work = work_;
    const int64_t width = job_.in;
    const uint8_t* const signs = job_.signs;
    transform(work, 0, job_.padded * kWidth, kWidth * kWidth, [&](int64_t at) FJLT_LAMBDA {
      const int64_t i = at / kWidth;
      V v[kWidth] = {};
      if (i < width) {
        const auto mask = sign_mask<T>(signs, i);
        FJLT_UNROLL for (int j = 0; j < kWidth; ++j) v[j] = flip(load_some(rows[j] + i, width - i), mask);
        transpose<T>(v);
        butterflies<kWidth>(v);
      }
      FJLT_UNROLL for (int j = 0; j < kWidth; ++j) store(work + at + j * kWidth, v[j]);
    });

    // The product below reads no new memory of its own, so the next rows are fetched under it.
    const int64_t coming = std::clamp<int64_t>(job_.rows - first - kWidth, 0, kWidth) * width * size_of(job_.x.type);
    const char* next =
        static_cast<const char*>(job_.x.start) + (coming ? (first + kWidth) * width : 0) * size_of(job_.x.type);
    const int64_t lines = job_.padded * kBytes > (128 << 10) ? 0 : coming / 64 / job_.out;
    const int64_t entries = job_.entries;
    const uint32_t last = job_.padded - 1;
    for (int64_t i = 0; i < job_.out; i += kWidth) {
      V y[kWidth];
      if (job_.out - i < kWidth) std::fill(y, y + kWidth, V{});
      for (int j = 0; j < std::min<int64_t>(kWidth, job_.out - i); ++j) {
        const int32_t* columns = job_.columns + (i + j) * entries;
        const T* values = values_ + (i + j) * entries;
        prefetch(next + (i + j) * lines * 64, lines * 64);
        V part[8] = {};
        int64_t e = 0;
        for (; e + 8 <= entries; e += 8) {
          FJLT_UNROLL for (int u = 0; u < 8; ++u) part[u] +=
              values[e + u] * load(work + size_t(columns[e + u] & last) * kWidth);
        }
        for (; e < entries; ++e) part[0] += values[e] * load(work + size_t(columns[e] & last) * kWidth);
        y[j] = ((part[0] + part[1]) + (part[2] + part[3])) + ((part[4] + part[5]) + (part[6] + part[7]));
      }
      transpose<T>(y);
      write_rows(first, y, i, job_.out);
    }
  }

  void adjoint(int64_t first) {
    const T* rows[kWidth];
    read_rows(first, rows);
    T* const work = work_;
    std::fill(work, work + job_.padded * kWidth, T(0));
    const int64_t entries = job_.entries;
    const uint32_t last = job_.padded - 1;
    for (int64_t i = 0; i < job_.out; i += kWidth) {
      V y[kWidth];
      FJLT_UNROLL for (int j = 0; j < kWidth; ++j) y[j] = load_some(rows[j] + i, job_.out - i);
      transpose<T>(y);
      for (int j = 0; j < std::min<int64_t>(kWidth, job_.out - i); ++j) {
        const int32_t* columns = job_.columns + (i + j) * entries;
        const T* values = values_ + (i + j) * entries;
        const V weight = y[j];
        _Pragma("GCC unroll 4") for (int64_t e = 0; e < entries; ++e) {
          T* at = work + size_t(columns[e] & last) * kWidth;
          store(at, load(at) + values[e] * weight);
        }
      }
    }
    // Only the stages across tiles run here; those inside a tile are fused with the transposition.
    transform(work, 0, job_.padded * kWidth, kWidth * kWidth, [](int64_t) {});
    for (int64_t i = 0; i < job_.in; i += kWidth) {
      V v[kWidth];
      FJLT_UNROLL for (int j = 0; j < kWidth; ++j) v[j] = load(work + (i + j) * kWidth);
      butterflies<kWidth>(v);
      transpose<T>(v);
      const auto mask = sign_mask<T>(job_.signs, i);
      FJLT_UNROLL for (int j = 0; j < kWidth; ++j) v[j] = flip(v[j], mask);
      write_rows(first, v, i, job_.in);
    }
  }

 private:
  // Lanes past the end of the batch repeat its last row.
  void read_rows(int64_t first, const T** rows) {
    const int64_t width = job_.x_width();
    const bool converts = size_of(job_.x.type) != sizeof(T);
    for (int j = 0; j < kWidth; ++j)
      rows[j] = read<T>(job_.x, std::min(first + j, job_.rows - 1) * width, width, room_ + converts * j * width);
  }

  FJLT_INLINE void write_rows(int64_t first, const V* v, int64_t i, int64_t width) {
    T* out = static_cast<T*>(job_.result) + first * width + i;
    const int64_t rows = job_.rows - first;
    FJLT_UNROLL for (int j = 0; j < kWidth; ++j) if (j < rows) store_some(out + j * width, v[j], width - i);
  }

  const Project& job_;
  const T* values_;
  Scratch<T> work_, room_;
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

template <class T>
void project_in_lanes(const Project& job) {
  const int64_t batch = kLanes<T> * std::clamp<int64_t>(job.rows / (kLanes<T> * 8 * job.threads), 1, 16);
  parallel(job.threads, ceil_div(job.rows, batch), [&](Tasks& tasks) {
    ProjectInLanes<T> lanes(job);
    for (int64_t t; tasks.next(t);)
      for (int64_t first = t * batch; first < std::min(job.rows, (t + 1) * batch); first += kLanes<T>)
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
  lanes ? project_in_lanes<T>(job) : project_in_blocks<T>(job);
}

void project(const Project& job) { job.x.type == Type::f64 ? project_rows<double>(job) : project_rows<float>(job); }
