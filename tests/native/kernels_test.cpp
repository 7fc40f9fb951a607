// Runs every kernel on every instruction set against plain loops. Buffers have their exact sizes
// and shapes are awkward, so that a sanitiser sees any access past an end.
#include <cstdio>
#include <numeric>
#include <random>

#include "jobs.h"

using namespace fjlt;
using std::vector;

namespace {

constexpr int kThreads = 3;
std::mt19937 generator(0);
int failures = 0, checks = 0;

#define CHECK(holds) (++checks, (holds) ? 0 : ++failures <= 20 ? std::printf("FAILED line %d: %s\n", __LINE__, #holds) : 0)

template <class T>
vector<T> normal(int64_t count) {
  vector<T> values(count);
  for (T& value : values) value = std::normal_distribution<T>()(generator);
  return values;
}

template <class T>
vector<T> whole(int64_t count, uint32_t mask = ~0u) {
  vector<T> values(count);
  for (T& value : values) value = T(generator() & mask);
  return values;
}

template <class Work>
bool refuses(Work work) {
  try {
    work();
  } catch (const std::invalid_argument&) {
    return true;
  }
  return false;
}

double entry(int64_t i, int64_t j) { return __builtin_parityll(i & j) ? -1 : 1; }

double squares(const float* a, const float* b, int64_t width) {
  double total = 0;
  for (int64_t i = 0; i < width; ++i) total += (double(a[i]) - b[i]) * (double(a[i]) - b[i]);
  return total;
}

template <class T>
void test_transforms(const Kernels& kernels, Type type) {
  for (int64_t width : {1, 2, 8, 32, 256, 1 << 16}) {
    const int64_t rows = width > 256 ? 1 : 3;
    vector<T> x = normal<T>(rows * width), y(x.size());
    kernels.hadamard({{x.data(), type}, y.data(), rows, width, kThreads});
    for (int64_t j = width - 1; j >= 0; j -= 1 + width / 8) {
      double exact = 0;
      for (int64_t i = 0; i < width; ++i) exact += entry(i, j) * x[(rows - 1) * width + i];
      CHECK(std::abs(y[(rows - 1) * width + j] - exact / std::sqrt(width)) < 1e-4);
    }
  }
  for (int64_t in : {1, 3, 17, 100, 1000, 1025, 2000, 70001}) {
    for (int64_t rows : {1, in > 2000 ? 2 : 19}) {
      const int64_t out = 5, entries = in % 100 ? 19 : 16;
      int64_t padded = 1;
      while (padded < in) padded *= 2;
      const auto signs = whole<uint8_t>(2 * ceil_div(in, 16));
      auto columns = whole<int32_t>(out * entries);  // Most are out of range, and must wrap.
      // With 16 entries, each keeps to its own stretch, as an FJLT's do.
      for (int64_t i = 0; entries == 16 && i < out * entries; ++i)
        columns[i] = (columns[i] & (padded / 16 - 1)) + (i % 16 - 32) * (padded / 16);
      const vector<T> values = normal<T>(out * entries), x = normal<T>(rows * in), z = normal<T>(rows * out);
      vector<T> y(z.size()), back(x.size());
      kernels.project({{x.data(), type}, signs.data(), columns.data(), values.data(), y.data(), rows, in, padded, out, entries, false, kThreads});
      kernels.project({{z.data(), type}, signs.data(), columns.data(), values.data(), back.data(), rows, in, padded, out, entries, true, kThreads});
      double last = 0;
      for (int64_t e = (out - 1) * entries; e < out * entries; ++e)
        for (int64_t i = 0; i < in; ++i)
          last += values[e] * entry(columns[e] & (padded - 1), i) * (signs[i / 8] >> i % 8 & 1 ? -1 : 1) * x[(rows - 1) * in + i];
      CHECK(std::abs(y.back() - last) < 1e-3 * std::sqrt(in));
      const double forward = std::inner_product(y.begin(), y.end(), z.begin(), 0.0);
      CHECK(std::abs(forward - std::inner_product(x.begin(), x.end(), back.begin(), 0.0)) < 1e-2 * std::sqrt(in));
    }
  }
}

void test_rotate_and_rescore(const Kernels& kernels) {
  for (int64_t dim : {1, 15, 70}) {
    const int64_t rows = 9, padded = 16 * ceil_div(dim, 16);
    const auto bytes = whole<uint8_t>(rows * dim), signs = whole<uint8_t>(2 * padded / 8);
    const vector<float> floats(bytes.begin(), bytes.end()), origin(padded);
    vector<uint16_t> brain, half;  // Whole numbers below 256 are exact in both.
    for (float value : floats) {
      uint32_t bits;
      __builtin_memcpy(&bits, &value, 4);
      brain.push_back(bits >> 16), half.push_back(value ? (bits - (112u << 23)) >> 13 : 0);
    }
    const Numbers forms[] = {{floats.data(), Type::f32}, {bytes.data(), Type::u8}, {brain.data(), Type::bf16}, {half.data(), Type::f16}};
    for (const Numbers& stored : forms) {
      const double exact = squares(&floats[0], &floats[(rows - 1) * dim], dim);
      vector<float> turned(rows * padded), distances(3);
      const Centring centring{stored, origin.data(), rows, dim, padded, 1.0, 0.0};
      vector<float> basis(3 * padded * kBlock), reduced(rows * 3 * kBlock);
      basis[2 * padded * kBlock] = 1;  // The head is the first coordinate, in column 32.
      kernels.reduce({centring, basis.data(), reduced.data(), 3 * kBlock, 2, kThreads});
      const float* last = &floats[(rows - 1) * dim];
      CHECK(reduced.end()[-kBlock] == *last && std::abs(reduced.back() - 2 * std::sqrt(squares(last + 1, origin.data(), dim - 1))) < 0.1);
      kernels.rotate({centring, signs.data(), turned.data(), padded, 2, kThreads});
      CHECK(std::abs(squares(&turned[0], &turned[(rows - 1) * padded], padded) - exact) <= 1e-4 * exact);
      vector<int64_t> ids(rows, 7), nearest(3);
      vector<int32_t> slots = {rows - 1, -1, 0};
      Rescore job{forms[0], stored, ids.data(), slots.data(), 1, rows, dim, 3, 3, true, Metric::l2, distances.data(), nearest.data(), kThreads};
      kernels.rescore(job);
      CHECK(distances[0] == 0 && distances[1] == float(std::sqrt(exact)) && nearest[2] == -1);
      for (Metric metric : {Metric::cosine, Metric::ip, Metric::l1, Metric::unequal}) {
        job.metric = metric;
        kernels.rescore(job);
        CHECK(distances[0] <= distances[1] && nearest[1] == 7);
      }
      slots[1] = rows;
      CHECK(refuses([&] { kernels.rescore(job); }));
    }
  }
}

void test_rescore_by_row(const Kernels& kernels) {
  const int64_t rows = 23, count = 65, dim = 133;
  const auto bytes = whole<uint8_t>(count * dim);
  const vector<float> floats(bytes.begin(), bytes.end());
  vector<int64_t> ids(rows, 7), nearest(count);
  vector<float> distances(count);
  vector<int32_t> slots;
  for (int32_t q = 0; q < count; ++q) slots.insert(slots.end(), {INT32_MIN, int32_t(q % rows), -1});
  const Rescore job{{floats.data(), Type::f32}, {bytes.data(), Type::u8}, ids.data(), slots.data(), count, rows, dim, 3, 1, false,
                    Metric::l2, distances.data(), nearest.data(), kThreads};
  kernels.rescore(job);
  for (int64_t q = 0; q < count; ++q) CHECK(distances[q] == float(std::sqrt(squares(&floats[q * dim], &floats[q % rows * dim], dim))));
  slots.back() = rows;
  CHECK(refuses([&] { kernels.rescore(job); }));
}

void test_probe(const Kernels& kernels, int64_t width, int64_t count) {
  const int64_t cells = 3, blocks = 7, rows = blocks * kBlock, keep = 40;
  vector<float> means = normal<float>(cells * width), points = normal<float>(rows * width), queries = normal<float>(count * width);
  vector<int32_t> owners = {0, 0, 0, 2, 2, 2, 2}, offsets = {0, 3, 3, 7}, sizes = {48, 0, 64}, slots(rows), zero = {0};
  std::iota(slots.begin(), slots.end(), 0);
  vector<uint8_t> codes(rows * width), centre_codes(kBlock * width);
  vector<float> stats(rows * 3), centre_stats(kBlock * 3), padded(means), origin(width), radii(cells, 1e3f), floors(count);
  padded.resize(kBlock * width);
  Quantise rows_job{points.data(), means.data(), owners.data(), codes.data(), stats.data(), blocks, cells, width, kThreads};
  kernels.quantise(rows_job);
  kernels.quantise({padded.data(), origin.data(), zero.data(), centre_codes.data(), centre_stats.data(), 1, 1, width, kThreads});
  const Centres centres{means.data(), {centre_codes.data(), centre_stats.data(), 1}, cells, width};

  vector<int32_t> found(count * keep), visited(count);
  kernels.assign({queries.data(), count, centres, nullptr, visited.data(), floors.data(), kThreads});
  for (int64_t q = 0; q < count; ++q)
    for (int64_t cell = 0; cell < cells; ++cell)
      CHECK(squares(&queries[q * width], &means[visited[q] * width], width) <= squares(&queries[q * width], &means[cell * width], width));

  Probe job{queries.data(), count, centres, {{codes.data(), stats.data(), blocks}, slots.data(), offsets.data()}, {}, sizes.data(), nullptr,
            radii.data(), nullptr, 2, keep, 1, 1, 1, 1, kInfinity, 0, 1, 0, found.data(), floors.data(), visited.data(), kThreads};
  kernels.probe(job);
  for (int64_t q = 0; q < count; ++q) {
    double least = kInfinity;
    for (int64_t row = 0; row < rows; ++row) {
      const double exact = squares(&queries[q * width], &points[row * width], width);
      CHECK(exact >= floors[q] || std::count(&found[q * keep], &found[q * keep] + keep, row) == 1);
      least = std::min(least, exact);
    }
    CHECK(floors[q] >= 0.8 * least);  // At width 1,040 the error bound is an eighth of a distance.
  }
  // The rows as their own copies, whose homes are probed or, if out of range, stand for the last cell.
  vector<int32_t> homes = whole<int32_t>(rows), alone(found);
  job.copies = job.rows, job.homes = homes.data(), job.slack = 1e-3f;
  kernels.probe(job);
  for (int64_t q = 0; q < count; ++q) CHECK(std::is_permutation(&found[q * keep], &found[q * keep] + keep, &alone[q * keep]));
  queries[0] = std::nanf(""), job.budget = 2, job.decay = 3, job.margin = 0.1f;
  kernels.probe(job);
  CHECK(found[0] == -1);
  offsets[3] = 8, owners[6] = 3;
  CHECK(refuses([&] { kernels.probe(job); }) && refuses([&] { kernels.quantise(rows_job); }));
}

void test_code_probe(const Kernels& kernels, Code kind, int64_t width) {
  const int64_t blocks = 3, rows = blocks * kCodeBlock, count = 7;
  const auto codes = whole<uint8_t>(rows * width, kind == Code::symbols ? 3 : 255), queries = whole<uint8_t>(count * width, 3);
  vector<int32_t> offsets = {0, 1, 3}, labels(rows), cells = {1, -1, 0}, limits(count, 65535), distances(count), nearest(count);
  std::iota(labels.begin(), labels.end(), 0);
  const CodeProbe job{queries.data(), codes.data(), offsets.data(), labels.data(), cells.data(), limits.data(), count, width,
                      blocks, 2, 3, 1, true, false, kind, distances.data(), nearest.data(), kThreads};
  kernels.code_probe(job);
  for (int64_t q = 0; q < count; ++q) {
    std::pair<int32_t, int32_t> best{65535, -1};
    for (int32_t row = 0; row < rows; ++row) {
      int32_t total = 0;
      for (int64_t i = 0; i < width; ++i) {
        const uint8_t a = queries[q * width + i], b = codes[(row / kCodeBlock * width + i) * kCodeBlock + row % kCodeBlock];
        total += kind == Code::bits ? __builtin_popcount(a ^ b) : kind == Code::counts ? std::abs(int8_t(a - b)) : a != b;
      }
      best = std::min(best, {total, row});
    }
    CHECK(best.first == distances[q] && best.second == nearest[q]);
  }
  cells[1] = 2;
  CHECK(refuses([&] { kernels.code_probe(job); }));
}

}  // namespace

int main() {
  for (const Kernels* kernels : {vnni_kernels(), avx512_kernels(), avx2_kernels(), neon_kernels(), portable_kernels()}) {
    if (!kernels) continue;
    test_transforms<float>(*kernels, Type::f32);
    test_transforms<double>(*kernels, Type::f64);
    test_rotate_and_rescore(*kernels);
    test_rescore_by_row(*kernels);
    for (int64_t width : {16, 80, 1040})
      for (int64_t count : {1, 5, 31}) test_probe(*kernels, width, count);
    for (Code kind : {Code::bits, Code::counts, Code::symbols})
      for (int64_t width : {1, 33, 200}) test_code_probe(*kernels, kind, width);
    std::printf("%s: %d checks so far, %d failed\n", kernels->name, checks, failures);
  }
  return failures != 0;
}
