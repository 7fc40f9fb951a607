// The k nearest of each query's candidate rows, by true distance.

// Enough rows to keep about 2 KB in flight.
inline int64_t rows_ahead(Numbers data, int64_t dim) { return ceil_div(2048, dim * size_of(data.type)); }

template <Metric M>
class Rescorer {
 public:
  explicit Rescorer(const Rescore& job)
      : job_(job), ahead_(rows_ahead(job.vectors, job.dim)), ruler_(job.dim), live_(job.candidates + ahead_), found_(job.candidates) {}

  // `known` has the distances to the query's candidates, or is null.
  void answer(int64_t q, const float* known) {
    const int32_t* slots = job_.slots + (job_.shared ? 0 : q * job_.candidates);
    int64_t count = 0, kept = 0;
    for (int64_t j = 0; j < job_.candidates; ++j) {
      require(slots[j] < job_.rows, "slots holds a row past the end of vectors");
      if (slots[j] < 0) continue;
      if (known) found_[count].distance = known[j];
      live_[count++] = slots[j];
    }
    // Fetching runs on from this query's rows into the first of the next one's.
    int64_t listed = count;
    if (!job_.shared && q + 1 < job_.count)
      for (int64_t j = 0; j < std::min(ahead_, job_.candidates); ++j)
        if (const int32_t slot = slots[job_.candidates + j]; 0 <= slot && slot < job_.rows) live_[listed++] = slot;
    const int64_t bytes = std::min<int64_t>(job_.dim * size_of(job_.vectors.type), 2048);
    for (int64_t j = 0; !known && j < std::min(ahead_, count); ++j) prefetch(row_of(job_.vectors, live_[j], job_.dim), bytes);
    for (int64_t j = 0; j < std::min<int64_t>(count, 256); ++j) __builtin_prefetch(job_.ids + live_[j]);
    ruler_.hold(job_.queries, q);
    if (!ruler_.holds_finite()) count = 0;
    for (int64_t j = 0; j < count; ++j) {
      const float d = known ? found_[j].distance : ruler_.to(job_.vectors, live_[j], live_[std::min(j + ahead_, listed - 1)]);
      if (d == d) found_[kept++] = {d, job_.ids[live_[j]]};
    }
    write(q, kept);
  }

 private:
  void write(int64_t q, int64_t count) {
    const int64_t k = job_.k, best = std::min(k, count);
    sort_nearest<Neighbour>(found_, count, best);
    for (int64_t j = 0; j < k; ++j) {
      job_.distances[q * k + j] = j < best ? found_[j].distance : kInfinity;
      job_.nearest[q * k + j] = j < best ? found_[j].id : -1;
    }
  }

  const Rescore& job_;
  const int64_t ahead_;
  Ruler<M> ruler_;
  Scratch<int32_t> live_;
  Scratch<Neighbour> found_;
};

template <Metric M>
void answer_all(const Rescore& job, int64_t first, int64_t count, const float* known) {
  const int64_t batch = known ? 16 : std::clamp<int64_t>((1 << 19) / (job.dim * job.candidates + 1), 1, 16);
  parallel(job.threads, ceil_div(count, batch), [&](Tasks& tasks) {
    Rescorer<M> rescorer(job);
    for (int64_t t; tasks.next(t);)
      for (int64_t q = t * batch; q < std::min(count, (t + 1) * batch); ++q)
        rescorer.answer(first + q, known ? known + q * job.candidates : nullptr);
  });
}

// Fills `known`, laid out as the slots of these queries are. Each stored row is read from memory
// once, and measured against all the queries that name it, which stay in cache.
template <Metric M>
void measure_by_row(const Rescore& job, int64_t first, int64_t count, float* known) {
  struct Pair {
    uint32_t row, place;
  };
  const int32_t* slots = job.slots + first * job.candidates;
  const uint32_t places = count * job.candidates, candidates = job.candidates;
  const int64_t share = ceil_div(job.rows, 2 * job.threads), ahead = rows_ahead(job.queries, job.dim);
  parallel(job.threads, ceil_div(job.rows, share), [&](Tasks& tasks) {
    Ruler<M> ruler(job.dim);
    Scratch<Pair> pairs(places), sorted(places);
    Scratch<uint32_t> starts(share + 1);
    auto query_of = [&](int64_t i) { return first + sorted[i].place / candidates; };
    for (int64_t t; tasks.next(t);) {
      const uint32_t low = t * share, rows = std::min(share, job.rows - low);
      int64_t mine = 0;
      for (uint32_t place = 0; place < places; ++place) {
        const uint32_t row = uint32_t(slots[place]) - low;
        pairs[mine] = {row, place};
        mine += row < rows;
      }
      std::fill(starts + 0, starts + rows + 1, 0u);
      for (int64_t i = 0; i < mine; ++i) ++starts[pairs[i].row + 1];
      for (int64_t row = 0; row < rows; ++row) starts[row + 1] += starts[row];
      for (int64_t i = 0; i < mine; ++i) sorted[starts[pairs[i].row]++] = pairs[i];
      for (int64_t i = 0; i < mine; ++i) {
        if (i == 0 || sorted[i].row != sorted[i - 1].row) ruler.hold(job.vectors, low + sorted[i].row);
        known[sorted[i].place] = ruler.to(job.queries, query_of(i), query_of(std::min(i + ahead, mine - 1)));
      }
    }
  });
}

// Going by row pays when rows are long, and these queries name each twice on average.
inline bool pays_by_row(const Rescore& job, int64_t count) {
  if (job.shared || job.dim < 128 || count < 64 || !job.rows || count * job.candidates < 2 * job.rows) return false;
  return std::count_if(job.slots, job.slots + count * job.candidates, [](int32_t slot) { return slot >= 0; }) >= 2 * job.rows;
}

template <Metric M>
void rescore_by(const Rescore& job) {
  constexpr int64_t kCached = 1 << 21;  // numbers in the queries of one part, and in their slots
  const int64_t most = std::max<int64_t>(1, kCached / std::max(job.dim, job.candidates));
  const int64_t part = ceil_div(job.count, ceil_div(job.count, most));
  if (M == Metric::hamming || !pays_by_row(job, part)) return answer_all<M>(job, 0, job.count, nullptr);
  Scratch<float> known(part * job.candidates);
  for (int64_t first = 0; first < job.count; first += part) {
    measure_by_row<M>(job, first, std::min(part, job.count - first), known);
    answer_all<M>(job, first, std::min(part, job.count - first), known);
  }
}

void rescore(const Rescore& job) {
  if (!job.count) return;
  switch (job.metric) {
    case Metric::l2: return rescore_by<Metric::l2>(job);
    case Metric::cosine: return rescore_by<Metric::cosine>(job);
    case Metric::ip: return rescore_by<Metric::ip>(job);
    case Metric::hamming: return rescore_by<Metric::hamming>(job);
    case Metric::l1: return rescore_by<Metric::l1>(job);
    case Metric::unequal: return rescore_by<Metric::unequal>(job);
  }
}
