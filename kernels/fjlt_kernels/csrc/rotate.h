// An index's change of coordinates: normalise, scale, centre, clamp, then rounds of H·D.

// Calls emit(i, the centred row's vector at i). `work` has room for a row, and emit may write there.
template <class Emit>
FJLT_INLINE void centre_row(const Centring& job, int64_t row, float* work, Emit emit) {
  const float* x = read(job.x, row * job.dim, job.dim, work);
  const int64_t dim = job.dim, padded = job.padded;
  const float scale = float(job.scale);
  if (job.norm > 0) {
    // In double, so that the squares of any float neither overflow nor vanish.
    Vec<double> squares = {};
    int64_t i = 0;
    for (; i + kLanes<double> <= dim; i += kLanes<double>) squares += load_doubles(x + i) * load_doubles(x + i);
    double total = sum(squares);
    for (; i < dim; ++i) total += double(x[i]) * x[i];
    const double factor = total == 0 ? 0 : job.norm / std::sqrt(total);
    for (i = 0; i < dim; ++i) work[i] = float(x[i] * factor);
    x = work;
  }
  for (int64_t i = 0; i < padded; i += kFloats) {
    const Floats v = load_some(x + std::min(i, dim), dim - i) * scale - load(job.origin + i);
    emit(i, lesser(splat(kFarthest), greater(splat(-kFarthest), v)));
  }
}

void rotate_row(const Rotate& job, int64_t row, float* work) {
  centre_row(job, row, work, [=](int64_t i, Floats v) FJLT_LAMBDA { store(work + i, v); });
  const int64_t padded = job.padded;
  // The widest power of two that fits, at the front and at the back by turns.
  const int64_t window = int64_t{1} << (63 - __builtin_clzll(padded));
  const float shrink = float(1 / std::sqrt(double(window)));
  for (int64_t round = 0; round < job.rounds; ++round) {
    const int64_t first = round % 2 ? padded - window : 0;
    const uint8_t* signs = job.signs + (round * padded + first) / 8;
    float* part = work + first;
    hadamard_from(part, window,
                  [=](int64_t i) FJLT_LAMBDA { return flip(load(part + i), sign_mask<float>(signs, i)) * shrink; });
  }
  std::copy(work, work + job.width, job.out + row * job.width);
}

void rotate(const Rotate& job) {
  const int64_t batch = ceil_div(1 << 14, job.padded);
  parallel(job.threads, ceil_div(job.rows, batch), [&](Tasks& tasks) {
    Scratch<float> work(job.padded);
    for (int64_t t; tasks.next(t);)
      for (int64_t row = t * batch; row < std::min(job.rows, (t + 1) * batch); ++row) rotate_row(job, row, work);
  });
}
