// Runs every kernel on every instruction set against plain loops. Buffers have their exact sizes
// and shapes are awkward, so that a sanitiser sees any access past an end.
#include <termios.h>

#include <cstdio>
#include <numeric>
#include <random>

#include "runtime/jobs.h"

using namespace fjlt;
using std::vector;

namespace {

constexpr int kThreads = 3;
std::mt19937 generator(0);
int failures = 0, checks = 0;

#define CHECK(holds) \
  (++checks, (holds) ? 0 : ++failures <= 20 ? std::printf("FAILED line %d: %s\n", __LINE__, #holds) : 0)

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
    kernels.hadamard({{x.data(), type}, nullptr, y.data(), rows, width, 1, kThreads});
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
      kernels.project({{x.data(), type},
                       signs.data(),
                       columns.data(),
                       values.data(),
                       y.data(),
                       rows,
                       in,
                       padded,
                       out,
                       entries,
                       false,
                       kThreads});
      kernels.project({{z.data(), type},
                       signs.data(),
                       columns.data(),
                       values.data(),
                       back.data(),
                       rows,
                       in,
                       padded,
                       out,
                       entries,
                       true,
                       kThreads});
      double last = 0;
      for (int64_t e = (out - 1) * entries; e < out * entries; ++e)
        for (int64_t i = 0; i < in; ++i)
          last += values[e] * entry(columns[e] & (padded - 1), i) * (signs[i / 8] >> i % 8 & 1 ? -1 : 1) *
                  x[(rows - 1) * in + i];
      CHECK(std::abs(y.back() - last) < 1e-3 * std::sqrt(in));
      const double forward = std::inner_product(y.begin(), y.end(), z.begin(), 0.0);
      CHECK(std::abs(forward - std::inner_product(x.begin(), x.end(), back.begin(), 0.0)) < 1e-2 * std::sqrt(in));
    }
  }
}

Rotation rotation_of(const vector<uint8_t>& signs, int64_t width) { return {signs.data(), width, 4}; }
vector<uint8_t> signs_for(int64_t width) { return whole<uint8_t>(4 * Rotation{nullptr, width, 4}.step_bytes()); }

void test_rotate(const Kernels& kernels) {
  for (int64_t width : {1, 3, 16, 70, 576, 3584}) {
    const int64_t rows = 3;
    const auto signs = signs_for(width);
    const vector<float> x = normal<float>(rows * width), zeros(x.size());
    vector<float> y(x.size()), back(x.size());
    kernels.rotate({{x.data(), Type::f32}, rotation_of(signs, width), y.data(), rows, false, kThreads});
    kernels.rotate({{y.data(), Type::f32}, rotation_of(signs, width), back.data(), rows, true, kThreads});
    const double length = squares(x.data(), zeros.data(), x.size());
    CHECK(std::abs(squares(y.data(), zeros.data(), x.size()) / length - 1) < 1e-5);
    CHECK(squares(back.data(), x.data(), x.size()) < 1e-10 * length);
  }
}

// Queries, and room for their k nearest among rows whose ids are their slots.
struct Asked {
  Asked(Numbers queries, int64_t count, Numbers vectors, int64_t rows, int64_t dim, Metric metric, int64_t k)
      : ids(rows), nearest(count * k), distances(count * k) {
    std::iota(ids.begin(), ids.end(), 0);
    question.queries = queries;
    question.count = count;
    question.k = k;
    question.rows = {vectors, ids.data(), nullptr, rows, dim, 0, metric};
    question.out = {distances.data(), nearest.data()};
    question.threads = kThreads;
  }

  // What measuring every row gives.
  vector<int64_t> truth(const Kernels& kernels) {
    Rescore job{question, nullptr, nullptr, 0, 0};
    job.pending_end = job.rows.count;
    kernels.rescore(job);
    return std::exchange(nearest, vector<int64_t>(nearest.size(), -2));
  }
  Search search() {
    Search job{};
    static_cast<Question&>(job) = question;
    job.out.ids = nearest.data();
    job.budget.rank = question.k;
    job.budget.first_rows = 2 * question.k;
    job.stopping.place_power = job.stopping.least_centre = 0.25f;
    return job;
  }

  vector<int64_t> ids, nearest;
  vector<float> distances;
  Question question{};
};

void test_rescore(const Kernels& kernels) {
  for (int64_t dim : {1, 15, 70}) {
    const int32_t rows = 9;
    const auto bytes = whole<uint8_t>(rows * dim);
    const vector<float> floats(bytes.begin(), bytes.end());
    vector<uint16_t> brain, half;  // Whole numbers below 256 are exact in both.
    for (float value : floats) {
      uint32_t bits;
      __builtin_memcpy(&bits, &value, 4);
      brain.push_back(bits >> 16);
      half.push_back(value ? (bits - (112u << 23)) >> 13 : 0);
    }
    const Numbers forms[] = {
        {floats.data(), Type::f32}, {bytes.data(), Type::u8}, {brain.data(), Type::bf16}, {half.data(), Type::f16}};
    for (const Numbers& stored : forms) {
      Asked asked(forms[0], 1, stored, rows, dim, Metric::l2, 3);
      vector<int32_t> slots = {rows - 1, -1, 0};
      Rescore job{asked.question, slots.data(), nullptr, 3, 0};
      kernels.rescore(job);
      const double exact = squares(&floats[0], &floats[(rows - 1) * dim], dim);
      CHECK(asked.distances[0] == 0 && asked.distances[1] == float(std::sqrt(exact)) && asked.nearest[2] == -1);
      for (Metric metric : {Metric::cosine, Metric::ip, Metric::l1, Metric::unequal}) {
        job.rows.metric = metric;
        kernels.rescore(job);
        CHECK(asked.distances[0] <= asked.distances[1] && asked.nearest[0] + asked.nearest[1] == rows - 1);
      }
      slots[1] = rows;
      CHECK(refuses([&] { kernels.rescore(job); }));
    }
  }
}

void test_rescore_by_row(const Kernels& kernels) {
  const int64_t rows = 23, count = 65, dim = 133;
  const vector<float> floats = normal<float>(count * dim);
  Asked asked({floats.data(), Type::f32}, count, {floats.data(), Type::f32}, rows, dim, Metric::l2, 1);
  vector<int32_t> slots;
  for (int32_t q = 0; q < count; ++q) slots.insert(slots.end(), {INT32_MIN, int32_t(q % rows), -1});
  const Rescore job{asked.question, slots.data(), nullptr, 3, 3};
  kernels.rescore(job);
  for (int64_t q = 0; q < count; ++q)
    CHECK(asked.distances[q] == float(std::sqrt(squares(&floats[q * dim], &floats[q % rows * dim], dim))));
  slots.back() = rows;
  CHECK(refuses([&] { kernels.rescore(job); }));
}

void test_hamming_search(const Kernels& kernels) {
  for (int64_t width : {1, 32, 75}) {
    const int64_t blocks = 3, rows = blocks * kCodeBlock, count = 331;
    const auto bits = whole<uint8_t>(rows * width), queries = whole<uint8_t>(count * width);
    vector<uint8_t> codes(bits.size());
    vector<int32_t> slots(rows);
    std::iota(slots.begin(), slots.end(), 0);
    for (int64_t row = 0; row < rows; ++row)
      for (int64_t i = 0; i < width; ++i)
        codes[(row / kCodeBlock * width + i) * kCodeBlock + row % kCodeBlock] = bits[row * width + i];
    Asked asked({queries.data(), Type::u8}, count, {bits.data(), Type::u8}, rows, width, Metric::hamming, 5);
    vector<int64_t> excluded(count * 20);
    for (int64_t i = 0; i < count * 20; ++i) excluded[i] = i / 20 % 70 + i % 20 * 6;
    asked.question.filter = {nullptr, 0, 0, false, excluded.data(), 20};
    const auto truth = asked.truth(kernels);
    Search job = asked.search();
    job.table = {Codec::binary, codes.data(), nullptr, slots.data(), blocks, width, 1};
    kernels.search(job);
    CHECK(asked.nearest == truth);

    // Two lists, whose centres are the first two rows.
    const vector<int32_t> offsets = {0, 1, 3, 3, 3}, sizes = {64, 128};
    const vector<float> radii(2, 8.0f * width);
    const Centres centres{nullptr, codes.data(), nullptr, 2, width, bits.data()};
    job.lists = {centres, offsets.data(), sizes.data(), nullptr, radii.data(), radii.data(), 0};
    std::fill(asked.nearest.begin(), asked.nearest.end(), -2);
    kernels.search(job);
    CHECK(asked.nearest == truth);
  }
}

// Each row's term cancels the exact sum over its signs, but for a little more than rounding could add. With a huge
// factor, that remainder alone decides whether the first pass keeps the row.
void test_first_pass(const Kernels& kernels, Search job, const vector<int32_t>& owners, const vector<int64_t>& truth) {
  const int64_t width = job.table.width, rows = job.rows.count;
  vector<float> query(width), terms(2 * rows);
  kernels.precondition({job.queries, 1, job.rows.dim, job.map, query.data(), 1});
  const auto signs = whole<uint8_t>(rows * width / 8);
  job.table.signs = signs.data();
  job.table.sign_terms = terms.data();
  job.budget.tag = Budget::Tag::estimated;
  job.budget.sign_sigmas = 0;
  job.margins.sign_lists = 1;
  for (const bool keeps : {true, false}) {
    for (int64_t row = 0; row < rows; ++row) {
      const int64_t block = row / kBlock, lane = row % kBlock;
      float sum = 0, *own = &terms[2 * block * kBlock + lane];
      for (int64_t i = 0; i < width; ++i)
        sum += signs[(block * width / 8 + i / 8) * kBlock + lane] >> i % 8 & 1 ? query[i] : -query[i];
      const bool is_kept = keeps && lane == block * 5 % kBlock;
      own[kBlock] = 0x1p20f;
      own[0] = own[kBlock] * (2 * sum + (is_kept ? -0.5f : 0.5f) * std::sqrt(float(width)));
    }
    kernels.search(job);
    const int64_t* found = job.out.ids;
    if (keeps) CHECK(std::equal(truth.begin(), truth.end(), found));
    for (int64_t j = 0; !keeps && j < job.k; ++j) CHECK(owners[found[j]] == owners[found[0]]);
  }
}

void test_search(const Kernels& kernels, int64_t width, int64_t count) {
  const int64_t lists = 3, blocks = 7, rows = blocks * kBlock, dim = width - 3;
  vector<float> points = normal<float>(rows * dim), queries = normal<float>(count * dim),
                means = normal<float>(lists * width);
  vector<float> origin(width), turned(rows * width);
  const auto signs = signs_for(width);
  const Preconditioner map{origin.data(), nullptr, rotation_of(signs, width), width, width, 1.0, 0, false, false};
  kernels.precondition({{points.data(), Type::f32}, rows, dim, map, turned.data(), kThreads});

  vector<int32_t> owners(rows, 2), offsets = {0, 3, 3, 7, 7, 7, 7}, sizes = {48, 0, 64}, slots(rows),
                                   centre_slots(kBlock, -1);
  std::iota(slots.begin(), slots.end(), 0);
  std::fill_n(owners.begin(), 3 * kBlock, 0);
  std::iota(centre_slots.begin(), centre_slots.begin() + lists, 0);
  vector<uint8_t> codes(rows * width), centre_codes(kBlock * width);
  vector<float> stats(rows * 3), centre_stats(kBlock * 3), dots(rows), radii(lists, 1e3f), spreads(lists, 2.0f * width),
      gaps(rows);
  const Quantise rows_job{turned.data(), means.data(), slots.data(), owners.data(), rows, blocks, lists, width, 0,
                          codes.data(),  stats.data(), dots.data(),  kThreads};
  kernels.quantise(rows_job);
  kernels.quantise({means.data(), nullptr, centre_slots.data(), nullptr, lists, 1, 0, width, 0, centre_codes.data(),
                    centre_stats.data(), dots.data(), kThreads});
  const Centres centres{means.data(), centre_codes.data(), centre_stats.data(), lists, width};

  vector<int32_t> nearest(rows);
  kernels.assign({turned.data(), rows, centres, nullptr, nearest.data(), gaps.data(), kThreads});
  for (int64_t row = 0; row < rows; ++row)
    for (int64_t list = 0; list < lists; ++list)
      CHECK(squares(&turned[row * width], &means[nearest[row] * width], width) <=
            1.02 * squares(&turned[row * width], &means[list * width], width));

  Asked asked({queries.data(), Type::f32}, count, {points.data(), Type::f32}, rows, dim, Metric::l2, 5);
  const auto truth = asked.truth(kernels);
  Search job = asked.search();
  job.map = map;
  job.table = {Codec::int8, codes.data(), stats.data(), slots.data(), blocks, width, 1};
  job.lists = {centres, offsets.data(), sizes.data(), nullptr, radii.data(), spreads.data(), 0};
  kernels.search(job);
  CHECK(asked.nearest == truth);
  if (count == 1) test_first_pass(kernels, job, owners, truth);

  // A flat table, with each query's five nearest rows excluded. Many queries go through it in parts.
  vector<uint8_t> flat_codes(codes.size());
  vector<float> flat_stats(stats.size());
  kernels.quantise({turned.data(), nullptr, slots.data(), nullptr, rows, blocks, 0, width, 0, flat_codes.data(),
                    flat_stats.data(), dots.data(), kThreads});
  vector<int64_t> excluded(count * 9, rows);
  for (int64_t q = 0; q < count; ++q)
    std::partial_sort_copy(&truth[q * 5], &truth[q * 5] + 5, &excluded[q * 9], &excluded[q * 9] + 5);
  Asked others({queries.data(), Type::f32}, count, {points.data(), Type::f32}, rows, dim, Metric::l2, 5);
  others.question.filter = {nullptr, 0, 0, false, excluded.data(), 9};
  const auto next = others.truth(kernels);
  Search flat = others.search();
  flat.map = map;
  flat.table = {Codec::int8, flat_codes.data(), flat_stats.data(), slots.data(), blocks, width, 1};
  vector<Work> work(count);
  flat.work = work.data();
  kernels.search(flat);
  CHECK(others.nearest == next && next != truth);
  for (const Work& each : work) CHECK(each.lists == 0 && each.scanned == rows && each.rescored >= 5);

  job.budget.tag = Budget::Tag::estimated;
  job.budget.probes = Probes{1, 1, 2};
  // With a first pass on arbitrary signs, and among the rows that share each query's attribute.
  const auto sign_codes = whole<uint8_t>(rows * width / 8);
  const vector<float> terms(rows * 2, -0.0f);
  vector<int64_t> attributes(rows), values(count, 1);
  for (int64_t row = 0; row < rows; ++row) attributes[row] = row % 2;
  const int32_t column = 0;
  job.table.signs = sign_codes.data();
  job.table.sign_terms = terms.data();
  job.budget.sign_sigmas = 1;
  job.filter.matching = {attributes.data(), values.data(), &column, 1, 1, 1};
  queries[0] = std::nanf("");
  kernels.search(job);
  CHECK(asked.nearest[0] == -1 && (count == 1 || asked.nearest.back() >= 0));
  offsets[6] = 8;
  owners[6] = 3;
  CHECK(refuses([&] { kernels.search(job); }) && refuses([&] { kernels.quantise(rows_job); }));
}

// One list, on axes that are the first coordinates. Every third query is too far out for the rounded basis.
void test_principal_axes(const Kernels& kernels, int64_t dim, int64_t width) {
  const int64_t padded = ceil_div(dim, 16) * 16, blocks = 4, rows = blocks * kBlock, count = 29;
  vector<float> points = normal<float>(rows * dim), queries = normal<float>(count * dim);
  for (int64_t i = 0; i < count * dim; ++i) queries[i] *= i / dim % 3 ? 1 : 9;
  vector<float> origin(padded), basis(width * padded), axes(width * padded), turned(rows * width), centre(width);
  for (int64_t j = 0; j + 1 < width; ++j) axes[j * padded + j] = basis[(j / 16 * padded + j) * 16 + j % 16] = 1;
  centre.back() = std::sqrt(float(dim - width));
  vector<int32_t> slots(rows), owners(rows), offsets = {0, blocks, blocks}, sizes = {rows};
  std::iota(slots.begin(), slots.end(), 0);
  struct Coded {
    vector<uint8_t> codes;
    vector<float> stats;
  };
  auto coded = [&](const vector<float>& from, int64_t each, const float* around) {
    const int64_t given = from.size() / each, whole = ceil_div(given, kBlock);
    Coded out{vector<uint8_t>(whole * kBlock * each), vector<float>(whole * kBlock * 3)};
    vector<float> dots(whole * kBlock);
    kernels.quantise({from.data(), around, slots.data(), around ? owners.data() : nullptr, given, whole, 1, each, 0,
                      out.codes.data(), out.stats.data(), dots.data(), kThreads});
    return out;
  };
  Preconditioner map{origin.data(), basis.data(), {}, padded, width, 1.0, 1, false, false};
  kernels.precondition({{points.data(), Type::f32}, rows, dim, map, turned.data(), kThreads});
  const Coded table = coded(turned, width, centre.data()), centres = coded(centre, width, nullptr);

  Asked asked({queries.data(), Type::f32}, count, {points.data(), Type::f32}, rows, dim, Metric::l2, 5);
  const auto truth = asked.truth(kernels);
  const float radius = 1e3f, spread = dim / 2;
  Search job = asked.search();
  job.map = map;
  job.budget.tag = Budget::Tag::estimated;
  job.budget.margin = 0.9f;
  job.budget.tail_noise = 9;
  job.table = {Codec::int8, table.codes.data(), table.stats.data(), slots.data(), blocks, width, 1};
  const Centres one{centre.data(), centres.codes.data(), centres.stats.data(), 1, width};
  job.lists = {one, offsets.data(), sizes.data(), nullptr, &radius, &spread, 0};
  kernels.search(job);
  CHECK(asked.nearest == truth);

  const Coded rounded = coded(axes, padded, nullptr);
  job.map.rounded = {rounded.codes.data(), rounded.stats.data()};
  job.budget.probes = Probes{1, 1e9f, 2};
  std::fill(asked.nearest.begin(), asked.nearest.end(), -2);
  kernels.search(job);
  CHECK(asked.nearest == truth);
}

// The rows are random words around one centre, and their trailers claim a large error.
// The originals are the decoded rows, turned back.
void test_rerank(const Kernels& kernels, const Rows& rows, const vector<float>& decoded, const float* query) {
  const auto signs = signs_for(rows.dim);
  const Rotation rotation = rotation_of(signs, rows.dim);
  vector<float> originals(decoded.size());
  kernels.rotate({{decoded.data(), Type::f32}, rotation, originals.data(), rows.count, true, kThreads});
  vector<int64_t> places = {0, 0, rows.count - 1}, owners(3);
  const vector<int32_t> slots(places.begin(), places.end());
  vector<float> distances(3), excesses(3);
  const Rerank job{{originals.data(), Type::f32},
                   places.data(),
                   owners.data(),
                   slots.data(),
                   rows,
                   rotation,
                   query,
                   rows.count,
                   1,
                   3,
                   0,
                   distances.data(),
                   excesses.data(),
                   kThreads};
  kernels.rerank(job);
  for (int i = 0; i < 3; ++i) {
    const double truth = std::sqrt(squares(&originals[places[i] * rows.dim], query, rows.dim));
    CHECK(std::abs(distances[i] - truth) <= 1e-6 * truth && excesses[i] < 1e-2);
  }
  ++places[2];
  CHECK(refuses([&] { kernels.rerank(job); }));
}

// The rows' errors are so large that each is a candidate.
void test_shortlist(const Kernels& kernels, Search job) {
  vector<vector<Neighbour>> found(job.count);
  vector<float> caps(job.count, INFINITY), limits(job.count);
  vector<char> unfinished(job.count);
  job.out = {}, job.intervals = Intervals{0, 1e3f, 0};
  job.within = &found, job.caps = caps.data(), job.limits = limits.data(), job.unfinished = unfinished.data();
  kernels.search(job);
  for (const auto& each : found) CHECK(int64_t(each.size()) == job.rows.count);
}

void test_packed(const Kernels& kernels, int32_t bits, int64_t dim) {
  const int32_t rows = 37, blocks = 3, code_words = ceil_div(dim * bits, 32), words = code_words + kTrailer;
  const int64_t width = ceil_div(dim, 16) * 16;
  auto packed = whole<uint32_t>(rows * words);
  vector<float> centre = normal<float>(dim), queries = normal<float>(7 * dim), decoded(rows * dim), origin(width);
  const float trailer[] = {0.25f, 1.0f, 0x1p20f};
  for (int32_t row = 0; row < rows; ++row) {
    __builtin_memcpy(&packed[row * words + code_words], trailer, sizeof trailer);
    packed[row * words + code_words + 2] += row;  // Centres that are not there.
  }
  const Numbers stored{packed.data(), Type::i32, {centre.data(), 1, bits, code_words, words}};
  kernels.decode({stored, rows, dim, decoded.data(), kThreads});
  const int64_t last = dim - 1, each = 32 / bits;
  const uint32_t code = packed[last / each] >> (last % 4 * 8 + last % each / 4 * bits) & ((1 << bits) - 1);
  CHECK(decoded[last] == centre[last] + 0.25f * (code - (bits == 8 ? 129.5f : ((1 << bits) - 1) / 2.0f)));

  Asked plain({queries.data(), Type::f32}, 7, {decoded.data(), Type::f32}, rows, dim, Metric::l2, 5);
  Asked asked({queries.data(), Type::f32}, 7, stored, rows, dim, Metric::l2, 5);
  vector<int32_t> slots(blocks * kBlock, -1), offsets = {0, blocks, blocks}, sizes = {rows};
  std::iota(slots.begin(), slots.begin() + rows, 0);
  vector<uint8_t> centre_codes(kBlock * width);
  vector<float> centre_stats(kBlock * 3), dots(kBlock), radii = {1e9f};
  centre.resize(width);
  asked.question.rows.vectors.codebook.centres = centre.data();
  kernels.quantise({centre.data(), nullptr, slots.data(), nullptr, 1, 1, 0, width, 0, centre_codes.data(),
                    centre_stats.data(), dots.data(), kThreads});
  Search job = asked.search();
  job.map = {origin.data(), nullptr, {nullptr, width, 0}, width, width, 1.0, 0, false, false};
  job.row_scale = 1;
  job.table = {Codec::packed, nullptr, nullptr, slots.data(), blocks, width, 1};
  const Centres centres{centre.data(), centre_codes.data(), centre_stats.data(), 1, width};
  job.lists = {centres, offsets.data(), sizes.data(), nullptr, radii.data(), radii.data(), 0};
  kernels.search(job);
  CHECK(asked.nearest == plain.truth(kernels));
  test_shortlist(kernels, job);
  test_rerank(kernels, job.rows, decoded, queries.data());
  slots[40] = rows;
  CHECK(refuses([&] { kernels.search(job); }));
}

// Each entry of a row goes to one output of each block. Offsets that are out of range read nothing.
void test_scatter(const Kernels& kernels) {
  const std::vector<int64_t> offsets{0, 1, 1, 600, int64_t{1} << 40, -5}, keys{-3, 1234567, -98765432101, 55555555555};
  const std::vector<int64_t> columns(600, int64_t{1} << 39);
  std::vector<float> values(600, 1), out(5 * 7, 9);
  kernels.scatter(
      {{values.data(), Type::f32}, offsets.data(), columns.data(), keys.data(), 5, 600, 3, 7, out.data(), 2});
  const float counts[5] = {1, 0, 599, 0, 0};
  for (int row = 0; row < 5; ++row) {
    float squares = 0;
    for (int i = 0; i < 7; ++i) squares += out[row * 7 + i] * out[row * 7 + i];
    CHECK(std::abs(std::sqrt(squares) - counts[row]) <= 1e-4f * counts[row]);
  }
}

// With entries in no order the answer means nothing, but must stay in bounds.
void test_look_up(const Kernels& kernels, int64_t rows, bool sorted) {
  const int64_t bands = 3, count = 2, width = 7;
  const auto sketches = whole<uint8_t>(count * 4);
  auto picks = whole<int64_t>(bands * kKeyBytes, 3);
  vector<int64_t> entries, prefixes = {0, 1}, quotas = {99, 6}, places(bands), taken(count), sharing(count);
  for (int64_t i = 0; i < bands * rows; ++i)
    entries.push_back(int64_t(sorted ? i % rows >= rows / 2 : generator() % 2) << 62 | i % rows);
  vector<int32_t> slots(count * width);
  const LookUp job{sketches.data(),
                   picks.data(),
                   entries.data(),
                   prefixes.data(),
                   quotas.data(),
                   places.data(),
                   count,
                   4,
                   bands,
                   rows,
                   23,
                   width,
                   slots.data(),
                   taken.data(),
                   sharing.data(),
                   kThreads};
  kernels.look_up(job);
  CHECK(sharing[0] == bands * rows && taken[0] == bands * std::min<int64_t>(rows, 2) && slots[width - 1] == -1);
  CHECK(*std::max_element(slots.begin(), slots.end()) < rows);
  picks[1] = 4;
  CHECK(refuses([&] { kernels.look_up(job); }));
}

// Every box is the whole space, which is valid for any order of the points.
void test_tree(const Kernels& kernels, int64_t count, int64_t dim, int64_t k) {
  const vector<float> points = normal<float>(count * dim), query = normal<float>(dim);
  vector<int32_t> order(count);
  kernels.spatial_order({{points.data(), Type::f32}, nullptr, count, dim, kLeaf, order.data(), kThreads});
  vector<int64_t> ids(order.begin(), order.end());
  vector<float> leaves(ceil_div(count, kLeaf) * kLeaf * dim);
  for (int64_t i = 0; i < count * dim; ++i)
    leaves[(i / dim / kLeaf * dim + i % dim) * kLeaf + i / dim % kLeaf] = points[order[i / dim] * dim + i % dim];
  const int64_t lowest = ceil_div(count, kLeaf * kFan), groups = lowest + (lowest > 1);
  vector<float> boxes(groups * 2 * dim * kFan);
  for (size_t i = 0; i < boxes.size(); ++i) boxes[i] = i / (dim * kFan) % 2 ? 99 : -99;
  const vector<int64_t> least(groups * kFan);
  const Tree tree{leaves.data(), boxes.data(), order.data(), ids.data(), least.data(), count, dim, {0, lowest}};

  vector<float> distances(k), truth(count);
  vector<int64_t> found(k);
  SearchTree job{};
  job.queries = {query.data(), Type::f32};
  job.count = 1, job.k = k, job.threads = kThreads, job.tree = tree, job.radius = kInfinity;
  job.distances = distances.data(), job.ids = found.data();
  kernels.search_tree(job);
  for (int64_t i = 0; i < count; ++i) truth[i] = std::sqrt(squares(&points[i * dim], query.data(), dim));
  std::sort(truth.begin(), truth.end());
  for (int64_t j = 0; j < k; ++j) CHECK(j < count ? std::abs(distances[j] - truth[j]) < 1e-5 : found[j] == -1);

  const int64_t offsets[] = {0, count}, start = 0, picks[] = {0, std::min<int64_t>(count, 40)};
  vector<int64_t> by_tree(picks[1]), plain(picks[1]);
  Farthest sampling{
      {points.data(), Type::f32}, tree, offsets, &start, picks, count, dim, 1, picks[1], by_tree.data(), kThreads};
  kernels.farthest_points(sampling);
  sampling.tree = {}, sampling.out = plain.data();
  kernels.farthest_points(sampling);
  CHECK(by_tree == plain);
  sampling.count = count - 1;
  CHECK(refuses([&] { kernels.farthest_points(sampling); }));
}

void test_sets(const Kernels& kernels, int32_t size, int64_t dim, int32_t length) {
  const vector<float> rows = normal<float>(size * dim), query = normal<float>(length * dim), table = normal<float>(32);
  int32_t span[] = {0, size}, chosen = 0;
  float out = 0;
  SetDistances job{query.data(), &length, span, &chosen, {}, 1, length, 1, 1, 0, &out, kThreads};
  job.rows.vectors = {rows.data(), Type::f32};
  job.rows.count = size, job.rows.dim = dim, job.rows.metric = Metric::l2;
  kernels.set_distances(job);
  double total = 0;
  for (int64_t i = 0; i < length; ++i) {
    double least = kInfinity;
    for (int64_t j = 0; j < size; ++j) least = std::min(least, squares(&query[i * dim], &rows[j * dim], dim));
    total += std::sqrt(least);
  }
  CHECK(std::abs(out - total) <= 1e-5 * total);
  const vector<int32_t> homes = whole<int32_t>(size);
  const SetEstimates estimates{table.data(), homes.data(), span, 1, 1, 32, size, 1, &out, kThreads};
  kernels.set_estimates(estimates);
  CHECK(std::abs(out - std::accumulate(table.begin(), table.end(), 0.0)) < 1e-4);
  ++span[1];
  CHECK(refuses([&] { kernels.set_distances(job); }) && refuses([&] { kernels.set_estimates(estimates); }));
}

}  // namespace

int main() {
  for (const Kernels* kernels :
       {vnni_kernels(), avx512_kernels(), avx2_kernels(), neon_kernels(), portable_kernels()}) {
    if (!kernels) continue;
    test_transforms<float>(*kernels, Type::f32);
    test_transforms<double>(*kernels, Type::f64);
    test_rotate(*kernels);
    test_scatter(*kernels);
    test_rescore(*kernels);
    test_hamming_search(*kernels);
    test_rescore_by_row(*kernels);
    test_principal_axes(*kernels, 37, 16);
    test_principal_axes(*kernels, 530, 48);
    for (int64_t width : {16, 80, 1040})
      for (int64_t count : {1, 5, 31}) test_search(*kernels, width, count);
    test_search(*kernels, 16, 331);
    for (int64_t rows : {1, 2, 77})
      for (bool sorted : {false, true}) test_look_up(*kernels, rows, sorted);
    for (int32_t bits : {1, 2, 4, 8})
      for (int64_t dim : {1, 21, 530}) test_packed(*kernels, bits, dim);
    for (int64_t count : {1, 33, 1100})
      for (int64_t k : {1, 17, 300}) test_tree(*kernels, count, 1 + k % 19, k);
    for (int32_t size : {1, 101})
      for (int32_t length : {1, 35}) test_sets(*kernels, size, 1 + size % 32, length);
    std::printf("%s: %d checks so far, %d failed\n", kernels->name, checks, failures);
  }
  std::fflush(stdout);
  tcdrain(1);  // Under Bochs, the machine stops when this program does.
  return failures != 0;
}
