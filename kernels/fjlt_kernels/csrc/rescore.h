// True distances to candidate rows, summed in double, and the k nearest of them.

template <Metric M>
struct Sums {
  Vec<double> first = {}, second = {};

  FJLT_INLINE void add(Vec<double> q, Vec<double> x) {
    if constexpr (M == Metric::l2) first += (q - x) * (q - x);
    if constexpr (M == Metric::l1) first += greater(q - x, x - q);
    if constexpr (M == Metric::unequal) first += q != x ? splat(1.0) : splat(0.0);
    if constexpr (M == Metric::ip || M == Metric::cosine) first += q * x;
    if constexpr (M == Metric::cosine) second += x * x;
  }
};

// `query` is padded with zeros to a whole vector. Memory at `next` is fetched on the way.
template <Metric M>
FJLT_INLINE float distance(const double* query, double query_squares, const float* row, int64_t dim,
                           const char* next, int next_size) {
  constexpr int kWidth = kLanes<double>;
  Sums<M> sums[4];
  int64_t i = 0;
  for (; i + 4 * kWidth <= dim; i += 4 * kWidth) {
    FJLT_UNROLL for (int line = 0; line < kWidth; line += 4) __builtin_prefetch(next + (i + 4 * line) * next_size, 0, 2);
    FJLT_UNROLL for (int j = 0; j < 4; ++j) sums[j].add(load(query + i + j * kWidth), load_doubles(row + i + j * kWidth));
  }
  for (; i < dim; i += kWidth) {
    float rest[kWidth] = {};
    for (int64_t j = 0; j < std::min<int64_t>(kWidth, dim - i); ++j) rest[j] = row[i + j];
    sums[0].add(load(query + i), load_doubles(rest));
  }
  const double first = sum(sums[0].first + sums[1].first + (sums[2].first + sums[3].first));
  if constexpr (M == Metric::l2) return float(std::sqrt(first));
  if constexpr (M == Metric::ip) return float(0 - first);
  if constexpr (M == Metric::cosine) {
    const double norms = std::sqrt(query_squares * sum(sums[0].second + sums[1].second + (sums[2].second + sums[3].second)));
    return norms == 0 ? 1.0f : float(std::clamp(1 - first / norms, 0.0, 2.0));
  }
  return float(first);
}

FJLT_INLINE float bit_distance(const uint8_t* a, const uint8_t* b, int64_t bytes) {
  int64_t total = 0, i = 0;
  for (; i + 8 <= bytes; i += 8) total += __builtin_popcountll(load_as<uint64_t>(a + i) ^ load_as<uint64_t>(b + i));
  for (; i < bytes; ++i) total += __builtin_popcount(a[i] ^ b[i]);
  return float(total);
}

template <Metric M>
class Rescorer {
 public:
  explicit Rescorer(const Rescore& job)
      : job_(job),
        ahead_(ceil_div(2048, job.dim * size_of(job.vectors.type))),
        query_(job.dim + kLanes<double>),
        room_(job.dim),
        live_(job.candidates + ahead_),
        found_(job.candidates) {}

  void answer(int64_t q) {
    const int64_t dim = job_.dim, size = size_of(job_.vectors.type);
    const char* const vectors = static_cast<const char*>(job_.vectors.start);
    const int32_t* slots = job_.slots + (job_.shared ? 0 : q * job_.candidates);
    int64_t count = 0, kept = 0;
    for (int64_t j = 0; j < job_.candidates; ++j) {
      require(slots[j] < job_.rows, "slots holds a row past the end of vectors");
      if (slots[j] >= 0) live_[count++] = slots[j];
    }
    // Fetching runs on from this query's rows into the first of the next one's.
    int64_t listed = count;
    if (!job_.shared && q + 1 < job_.count)
      for (int64_t j = 0; j < std::min(ahead_, job_.candidates); ++j)
        if (const int32_t slot = slots[job_.candidates + j]; 0 <= slot && slot < job_.rows) live_[listed++] = slot;
    for (int64_t j = 0; j < std::min(ahead_, count); ++j) prefetch(vectors + live_[j] * dim * size, std::min<int64_t>(dim * size, 2048));
    for (int64_t j = 0; j < std::min<int64_t>(count, 256); ++j) __builtin_prefetch(job_.ids + live_[j]);
    const double squares = read_query(q);
    for (int64_t j = 0; j < count && std::isfinite(squares); ++j) {
      const int64_t slot = live_[j];
      const char* next = vectors + live_[std::min(j + ahead_, listed - 1)] * dim * size;
      float d;
      if constexpr (M == Metric::hamming) {
        __builtin_prefetch(next);
        d = bit_distance(static_cast<const uint8_t*>(job_.queries.start) + q * dim,
                         reinterpret_cast<const uint8_t*>(vectors) + slot * dim, dim);
      } else {
        d = distance<M>(query_, squares, read<float>(job_.vectors, slot * dim, dim, room_), dim, next, size);
      }
      if (d == d) found_[kept++] = {d, job_.ids[slot]};
    }
    write(q, kept);
  }

 private:
  // Returns the sum of squares, which is finite exactly when the query is.
  double read_query(int64_t q) {
    if (M == Metric::hamming) return 0;
    const int64_t dim = job_.dim;
    const float* from = read<float>(job_.queries, q * dim, dim, room_);
    double* const query = query_;
    for (int64_t i = 0; i < dim; ++i) query[i] = from[i];
    store(query + dim, Vec<double>{});
    Vec<double> squares = {};
    for (int64_t i = 0; i < dim; i += kLanes<double>) squares += load(query + i) * load(query + i);
    return sum(squares);
  }

  void write(int64_t q, int64_t count) {
    const int64_t k = job_.k, best = std::min(k, count);
    sort_nearest<Neighbour>(found_, count, best);
    for (int64_t j = 0; j < k; ++j) {
      job_.distances[q * k + j] = j < best ? found_[j].distance : kInfinity;
      job_.nearest[q * k + j] = j < best ? found_[j].id : -1;
    }
  }

  const Rescore& job_;
  const int64_t ahead_;  // rows, enough to keep about 2 KB in flight
  Scratch<double> query_;
  Scratch<float> room_;
  Scratch<int32_t> live_;
  Scratch<Neighbour> found_;
};

template <Metric M>
void rescore_by(const Rescore& job) {
  const int64_t batch = std::clamp<int64_t>((1 << 19) / (job.dim * job.candidates + 1), 1, 16);
  parallel(job.threads, ceil_div(job.count, batch), [&](Tasks& tasks) {
    Rescorer<M> rescorer(job);
    for (int64_t t; tasks.next(t);)
      for (int64_t q = t * batch; q < std::min(job.count, (t + 1) * batch); ++q) rescorer.answer(q);
  });
}

void rescore(const Rescore& job) {
  switch (job.metric) {
    case Metric::l2: return rescore_by<Metric::l2>(job);
    case Metric::cosine: return rescore_by<Metric::cosine>(job);
    case Metric::ip: return rescore_by<Metric::ip>(job);
    case Metric::hamming: return rescore_by<Metric::hamming>(job);
    case Metric::l1: return rescore_by<Metric::l1>(job);
    case Metric::unequal: return rescore_by<Metric::unequal>(job);
  }
}
