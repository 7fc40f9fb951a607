// Centred rows times a basis, with the length of what the basis leaves out as the last coordinate.

class Reducer {
 public:
  explicit Reducer(const Reduce& job) : job_(job), work_(job.padded), rows_(job.padded * kQueries) {}

  template <int N>
  FJLT_NOINLINE void run(int64_t first) {
    Floats left[N];
    for (int j = 0; j < N; ++j) {
      Floats squares = {};
      float* const own = rows_ + j * kBlock;
      centre_row(job_, first + j, work_, [&](int64_t i, Floats v) FJLT_LAMBDA {
        store(own + uint64_t(i) / kBlock * kQueries * kBlock + uint64_t(i) % kBlock, v);
        squares += v * v;
      });
      left[j] = squares;
    }
    const int64_t width = job_.width, panel = job_.padded * kBlock;
    float* const out = job_.out + first * width;
    // The next rows arrive under the product, a line for each step of it.
    const int64_t size = job_.dim * size_of(job_.x.type);
    const char* next = static_cast<const char*>(job_.x.start) + (first + N) * size;
    const char* const last = next + std::min<int64_t>(N, job_.rows - first - N) * size;
    // A lone row takes more blocks, so that no multiply-add waits for the one before.
    by_tiles<N == 1 ? std::min(4, 8 / kParts) : kTileBlocks>(0, width / kBlock, [&](auto count, int64_t b) FJLT_LAMBDA {
      constexpr int kAll = count() * kParts;
      Floats sums[N][kAll] = {};
      const float* basis = job_.basis + b * panel;
      for (const float *x = rows_, *end = x + job_.padded * kQueries; x < end; x += (kQueries - 1) * kBlock) {
        if (next < last) prefetch(next, 256), next += 256;
        _Pragma("GCC unroll 2") for (int i = 0; i < kBlock; ++i, ++x, basis += kBlock) {
          Floats parts[kAll];
          FJLT_UNROLL for (int p = 0; p < kAll; ++p) parts[p] = load(basis + p / kParts * panel + p % kParts * kFloats);
          FJLT_UNROLL for (int j = 0; j < N; ++j)
            FJLT_UNROLL for (int p = 0; p < kAll; ++p) sums[j][p] += x[j * kBlock] * parts[p];
        }
      }
      FJLT_UNROLL for (int j = 0; j < N; ++j)
        FJLT_UNROLL for (int p = 0; p < kAll; ++p) store(out + j * width + b * kBlock + p * kFloats, sums[j][p]);
    });
    for (int j = 0; j < N; ++j) {
      float* const own = out + j * width;
      for (int64_t i = 0; i < width; i += kFloats) left[j] -= load(own + i) * load(own + i);
      own[width - 1] = job_.lift * __builtin_sqrtf(greater(0.0f, sum(left[j])));
    }
  }

 private:
  const Reduce& job_;
  Scratch<float> work_, rows_;  // rows_ is [coordinate / 16][row][coordinate % 16]
};

void reduce(const Reduce& job) {
  const int64_t batch = kQueries * std::clamp<int64_t>(job.rows / (8 * kQueries * job.threads), 1, 8);
  parallel(job.threads, ceil_div(job.rows, batch), [&](Tasks& tasks) {
    Reducer reducer(job);
    for (int64_t t; tasks.next(t);)
      for (int64_t first = t * batch; first < std::min(job.rows, (t + 1) * batch); first += kQueries)
        with_constant<kQueries>(std::min<int64_t>(kQueries, job.rows - first), [&](auto n) { reducer.run<n()>(first); });
  });
}
