// The Python module: checks each kernel's arguments against one another, then runs it without the GIL.
#include "arguments.h"

#include <cstring>

namespace fjlt {
namespace {

constexpr Type f32 = Type::f32, f64 = Type::f64, f16 = Type::f16, bf16 = Type::bf16;
constexpr Type u8 = Type::u8, i32 = Type::i32, i64 = Type::i64;
constexpr int64_t kMost = std::numeric_limits<int32_t>::max();

const Torch* torch;
std::vector<const Kernels*> available;  // best first
std::atomic<const Kernels*> chosen;

bool is_power_of_two(int64_t n) { return n > 0 && (n & (n - 1)) == 0; }

template <class Job>
PyObject* run(void (*Kernels::*kernel)(const Job&), const Job& job) {
  struct Released {
    PyThreadState* state = PyEval_SaveThread();
    ~Released() { PyEval_RestoreThread(state); }
  };
  {
    Released released;
    (chosen.load()->*kernel)(job);
  }
  Py_RETURN_NONE;
}

PyObject* hadamard(Arguments& args) {
  const Tensor x = args.tensor("x", {f32, f64}, {kAny, kAny});
  require(is_power_of_two(x.shape[1]), "the width must be a power of two");
  const Tensor out = args.output("out", x.type, {x.shape[0], x.shape[1]});
  return run(&Kernels::hadamard, {x, out.start, x.shape[0], x.shape[1], args.threads()});
}

PyObject* project(Arguments& args) {
  const int64_t in = args.integer("in_features", 1, 1 << 30);
  const bool adjoint = args.integer("adjoint", 0, 1);
  const Tensor columns = args.tensor("columns", {i32}, {kAny, kAny});
  const int64_t out = columns.shape[0], entries = columns.shape[1];
  require(out > 0 && entries > 0, "columns is empty");
  const Tensor x = args.tensor("x", {f32, f64, f16, bf16}, {kAny, adjoint ? out : in});
  const Type sums = x.type == f64 ? f64 : f32;
  const Tensor signs = args.tensor("signs", {u8}, {2 * ceil_div(in, 16)});
  const Tensor values = args.tensor("values", {sums}, {out, entries});
  const Tensor result = args.output("result", sums, {x.shape[0], adjoint ? in : out});
  int64_t padded = 1;
  while (padded < in) padded *= 2;
  return run(&Kernels::project, {x, signs, columns, values.start, result.start, x.shape[0], in, padded, out, entries, adjoint, args.threads()});
}

Centring centring(Arguments& args) {
  const Tensor x = args.tensor("x", {f32, f16, bf16, u8}, {kAny, kAny});
  const Tensor origin = args.tensor("origin", {f32}, {kAny});
  const int64_t padded = origin.shape[0];
  require(padded > 0 && padded % 16 == 0 && padded >= x.shape[1], "origin must be a multiple of 16 long, and no shorter than a row");
  return {x, origin, x.shape[0], x.shape[1], padded, args.real(), args.real()};
}

PyObject* rotate(Arguments& args) {
  const Centring given = centring(args);
  const Tensor signs = args.tensor("signs", {u8}, {kAny, given.padded / 8});
  const Tensor out = args.output("out", f32, {given.rows, kAny});
  require(out.shape[1] <= given.padded, "out is wider than origin");
  return run(&Kernels::rotate, {given, signs, out, out.shape[1], signs.shape[0], args.threads()});
}

PyObject* reduce(Arguments& args) {
  const Centring given = centring(args);
  const Tensor basis = args.tensor("basis", {f32}, {kAny, given.padded, kBlock});
  const int64_t width = basis.shape[0] * kBlock;
  require(width > 0, "basis is empty");
  const float lift = args.real();
  return run(&Kernels::reduce, {given, basis, args.output("out", f32, {given.rows, width}), width, lift, args.threads()});
}

Tensor centre_points(Arguments& args) {
  const Tensor points = args.tensor("centres", {f32}, {kAny, kAny});
  require(points.shape[0] > 0 && points.shape[0] <= kMost, "there must be at least one centre");
  require(points.shape[1] > 0 && points.shape[1] % 16 == 0, "the width must be a multiple of 16");
  return points;
}

Blocks blocks(Arguments& args, int64_t count, int64_t width) {
  const Tensor codes = args.tensor("codes", {u8}, {count, width / 4, kBlock, 4});
  require(codes.shape[0] * kBlock <= kMost, "the table is too long");
  return {codes, args.tensor("stats", {f32}, {codes.shape[0], 3, kBlock}), codes.shape[0]};
}

Centres centres(Arguments& args) {
  const Tensor points = centre_points(args);
  return {points, blocks(args, ceil_div(points.shape[0], kBlock), points.shape[1]), points.shape[0], points.shape[1]};
}

Rows rows(Arguments& args, const Centres& around) {
  const Blocks stored = blocks(args, kAny, around.width);
  return {stored, args.tensor("slots", {i32}, {stored.count * kBlock}), args.tensor("offsets", {i32}, {around.count + 1})};
}

PyObject* quantise(Arguments& args) {
  const Tensor points = centre_points(args), cells = args.tensor("cells", {i32}, {kAny});
  const int64_t count = cells.shape[0], width = points.shape[1];
  const Tensor rows = args.tensor("rows", {f32}, {count * kBlock, width});
  const Tensor codes = args.output("codes", u8, {count, width / 4, kBlock, 4});
  const Tensor stats = args.output("stats", f32, {count, 3, kBlock});
  return run(&Kernels::quantise, {rows, points, cells, codes, stats, count, points.shape[0], width, args.threads()});
}

PyObject* assign(Arguments& args) {
  const Centres around = centres(args);
  const Tensor points = args.tensor("points", {f32}, {kAny, around.width});
  const int64_t count = points.shape[0];
  const Tensor barred = args.skip_none() ? Tensor{} : args.tensor("barred", {i32}, {count});
  return run(&Kernels::assign, {points, count, around, barred, args.output("cells", i32, {count}), args.output("squares", f32, {count}), args.threads()});
}

PyObject* probe(Arguments& args) {
  Probe job{};
  job.centres = centres(args);
  job.rows = rows(args, job.centres);
  job.sizes = args.tensor("sizes", {i32}, {job.centres.count});
  job.radii = args.tensor("radii", {f32}, {job.centres.count});
  if (!args.skip_none()) {
    job.copies = rows(args, job.centres);
    job.homes = args.tensor("homes", {i32}, {job.copies.count * kBlock});
  }
  const Tensor queries = args.tensor("queries", {f32}, {kAny, job.centres.width});
  job.queries = queries;
  job.count = queries.shape[0];
  require(job.count <= 1 << 24, "too many queries for one call");
  if (!args.skip_none()) job.limits = args.tensor("limits", {f32}, {job.count});
  job.rank = args.integer("rank", 0, 1 << 26);
  job.keep = args.integer("keep", 1, 1 << 28);
  job.first_rows = args.integer("first_rows", 1, kMost);
  job.first_cells = args.integer("first_cells", 1, kMost);
  job.margin = args.real();
  job.stretch = args.real();
  job.budget = args.real();
  job.decay = args.real();
  job.slack = args.real();
  job.tail = args.real();
  job.found = args.output("found", i32, {job.count, job.keep});
  job.floors = args.output("floors", f32, {job.count});
  job.visited = args.output("visited", i32, {job.count});
  job.threads = args.threads();
  return run(&Kernels::probe, job);
}

PyObject* rescore(Arguments& args) {
  const auto metric = Metric(args.integer("metric", 0, int(Metric::unequal)));
  const bool bits = metric == Metric::hamming;
  const Tensor vectors = bits ? args.tensor("vectors", {u8}, {kAny, kAny}) : args.tensor("vectors", {f32, f16, bf16, u8}, {kAny, kAny});
  const int64_t rows = vectors.shape[0], dim = vectors.shape[1];
  require(dim > 0, "vectors have no width");
  const Tensor queries = bits ? args.tensor("queries", {u8}, {kAny, dim}) : args.tensor("queries", {f32, u8}, {kAny, dim});
  const int64_t count = queries.shape[0];
  const Tensor ids = args.tensor("ids", {i64}, {rows}), slots = args.tensor("slots", {i32}, {kAny, kAny});
  require(slots.shape[0] == 1 || slots.shape[0] == count, "slots must have one row, or one for each query");
  const Tensor distances = args.output("distances", f32, {count, kAny});
  const int64_t k = distances.shape[1];
  return run(&Kernels::rescore, {queries, vectors, ids, slots, count, rows, dim, slots.shape[1], k, slots.shape[0] == 1, metric, distances,
                                 args.output("nearest", i64, {count, k}), args.threads()});
}

PyObject* code_probe(Arguments& args) {
  const auto kind = Code(args.integer("kind", 0, int(Code::symbols)));
  const bool exchangeable = args.integer("exchangeable", 0, 1);
  const Tensor codes = args.tensor("codes", {u8}, {kAny, kAny, kCodeBlock});
  const int64_t count_blocks = codes.shape[0], width = codes.shape[1];
  const Tensor labels = args.tensor("labels", {i32}, {count_blocks * kCodeBlock}), offsets = args.tensor("offsets", {i32}, {kAny});
  const Tensor queries = args.tensor("queries", {u8}, {kAny, width}), cells = args.tensor("cells", {i32}, {kAny, kAny});
  const int64_t count = queries.shape[0];
  const Tensor limits = args.tensor("limits", {i32}, {count}), distances = args.output("distances", i32, {count, kAny});
  const int64_t k = distances.shape[1];
  require(width > 0 && k > 0 && offsets.shape[0] > 0, "codes, offsets and distances must not be empty");
  require(count <= kMost, "too many queries for one call");
  require(cells.shape[0] == 1 || cells.shape[0] == count, "cells must have one row, or one for each query");
  return run(&Kernels::code_probe, {queries, codes, offsets, labels, cells, limits, count, width, count_blocks, offsets.shape[0] - 1, cells.shape[1], k,
                                    cells.shape[0] == 1, exchangeable, kind, distances, args.output("nearest", i32, {count, k}), args.threads()});
}

PyObject* prefer_huge(Arguments& args) {
  args.output("memory", u8, {kAny});
  Py_RETURN_NONE;
}

PyObject* peak(Arguments& args) {
  const int64_t steps = args.integer("steps", 1, kMost);
  std::atomic<int64_t> done{0};
  parallel(args.threads(), args.threads(), [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);) done += int64_t(chosen.load()->peak(steps));
  });
  return PyLong_FromLongLong(done);
}

PyObject* instruction_sets(Arguments&) {
  std::string names;
  for (const Kernels* kernels : available) names += std::string(names.empty() ? "" : " ") + kernels->name;
  return PyUnicode_FromString(names.c_str());
}

PyObject* instruction_set(Arguments& args) {
  if (!args.skip_none()) chosen = available[args.integer("position", 0, available.size() - 1)];
  return PyUnicode_FromString(chosen.load()->name);
}

template <PyObject* (*Function)(Arguments&)>
PyObject* guarded(PyObject*, PyObject* const* given, Py_ssize_t count) {
  try {
    Arguments args(*torch, given, count);
    return Function(args);
  } catch (const PythonError&) {
  } catch (const std::invalid_argument& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
  } catch (const std::bad_alloc&) {
    PyErr_NoMemory();
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_RuntimeError, error.what());
  }
  return nullptr;
}

#define FJLT_METHOD(name) {#name, reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(guarded<name>)), METH_FASTCALL, nullptr}
PyMethodDef methods[] = {
    FJLT_METHOD(hadamard), FJLT_METHOD(project),          FJLT_METHOD(rotate),          FJLT_METHOD(quantise),
    FJLT_METHOD(assign),   FJLT_METHOD(probe),            FJLT_METHOD(rescore),         FJLT_METHOD(code_probe),
    FJLT_METHOD(peak),     FJLT_METHOD(instruction_sets), FJLT_METHOD(instruction_set), FJLT_METHOD(prefer_huge),
    FJLT_METHOD(reduce),   {nullptr, nullptr, 0, nullptr}};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", "The CPU kernels.", -1, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace fjlt

PyMODINIT_FUNC PyInit__native() {
  using namespace fjlt;
  try {
    torch = new Torch;
  } catch (const PythonError&) {
    return nullptr;
  }
  available.clear();
  for (const Kernels* kernels : {vnni_kernels(), avx512_kernels(), avx2_kernels(), neon_kernels(), portable_kernels()})
    if (kernels) available.push_back(kernels);
  chosen = available[0];
  return PyModule_Create(&definition);
}
