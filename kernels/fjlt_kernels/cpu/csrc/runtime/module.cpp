// The Python module: checks each kernel's arguments against one another, then runs it without the GIL.
#include "records.h"

#include <memory>

namespace fjlt {
namespace {

const Torch* torch;
std::vector<const Kernels*> available;  // best first
std::atomic<const Kernels*> chosen;

class WithoutGil {
 public:
  ~WithoutGil() { PyEval_RestoreThread(state_); }

 private:
  static void check_signals(void* opaque) {
    PyThreadState*& state = *static_cast<PyThreadState**>(opaque);
    PyEval_RestoreThread(state);
    const bool raised = PyErr_CheckSignals() != 0;
    state = PyEval_SaveThread();
    if (raised) throw PythonError{};
  }

  PyThreadState* state_ = PyEval_SaveThread();
  Watch watch_{check_signals, &state_};
};

template <class Job>
void run(void (*Kernels::*kernel)(const Job&), const Job& job) {
  const WithoutGil released;
  (chosen.load()->*kernel)(job);
}

void hadamard(const Arguments& args) {
  const Tensor x = args.tensor("x", {f32, f64}, {kAny, kAny});
  const Tensor mixer = args.optional("mixer", x.type, {kAny, kAny});
  Hadamard job{};
  job.x = x;
  job.mixer = mixer.start;
  job.rows = x.shape[0];
  job.width = x.shape[1];
  job.order = mixer.start ? mixer.shape[0] : 1;
  require(!mixer.start || (mixer.shape[1] == job.order && (job.order == 12 || job.order == 20 || job.order == 28)),
          "mixer must be of order 12, 20 or 28");
  require(job.width >= job.order && window_of(job.width / job.order) * job.order == job.width,
          "the width must be a power of two, times the mixer's order");
  job.out = args.output("out", x.type, {job.rows, job.width}).start;
  job.threads = args.threads();
  run(&Kernels::hadamard, job);
}

void project(const Arguments& args) {
  Project job{};
  job.in = args.integer("in_features", 1, 1 << 30);
  job.padded = window_of(2 * job.in - 1);
  job.adjoint = args.flag("adjoint");
  const Tensor columns = args.tensor("columns", {i32}, {kAny, kAny});
  job.columns = columns;
  job.out = columns.shape[0];
  job.entries = columns.shape[1];
  require(job.out > 0 && job.entries > 0, "columns is empty");
  const Tensor x = args.tensor("x", {f32, f64, f16, bf16}, {kAny, job.x_width()});
  const Type sums = x.type == f64 ? f64 : f32;
  job.x = x;
  job.rows = x.shape[0];
  job.signs = args.tensor("signs", {u8}, {2 * ceil_div(job.in, 16)});
  job.values = args.tensor("values", {sums}, {job.out, job.entries}).start;
  job.result = args.output("out", sums, {job.rows, job.adjoint ? job.in : job.out}).start;
  job.threads = args.threads();
  run(&Kernels::project, job);
}

void rotate(const Arguments& args) {
  const Tensor x = args.tensor("x", {f32, f64, f16, bf16}, {kAny, kAny});
  Rotate job{};
  job.x = x;
  job.rows = x.shape[0];
  job.rotation = read_rotation(args, x.shape[1]);
  job.adjoint = args.flag("adjoint");
  job.out = args.output("out", x.type == f64 ? f64 : f32, {job.rows, x.shape[1]}).start;
  job.threads = args.threads();
  run(&Kernels::rotate, job);
}

void precondition(const Arguments& args) {
  const Tensor x = args.tensor("x", {f32, f16, bf16, u8, i8}, {kAny, kAny});
  Precondition job{};
  job.x = x;
  job.rows = x.shape[0];
  job.dim = x.shape[1];
  job.map = read_preconditioner(args.record("preconditioner"), job.dim);
  job.out = args.output("out", f32, {job.rows, job.map.width});
  job.threads = args.threads();
  run(&Kernels::precondition, job);
}

void quantise(const Arguments& args) {
  const Tensor rows = args.tensor("rows", {f32}, {kAny, kAny}), slots = args.tensor("slots", {i32}, {kAny});
  Quantise job{};
  job.rows = rows;
  job.slots = slots;
  job.count = rows.shape[0];
  job.width = rows.shape[1];
  job.blocks = slots.shape[0] / kBlock;
  require(job.width > 0 && job.width % 16 == 0, "the width must be a multiple of 16");
  require(slots.shape[0] % kBlock == 0, "slots must fill whole blocks");
  if (args.has("owners")) {
    const Tensor centres = args.tensor("centres", {f32}, {kAny, job.width});
    job.centres = centres;
    job.lists = centres.shape[0];
    job.owners = args.tensor("owners", {i32}, {job.blocks * kBlock});
  }
  job.inflation = args.real("inflation");
  job.codes = args.output("codes", u8, {job.blocks, job.width / 4, kBlock, 4});
  job.stats = args.output("stats", f32, {job.blocks, 3, kBlock});
  job.centre_dots = args.output("centre_dots", f32, {job.blocks * kBlock});
  job.threads = args.threads();
  run(&Kernels::quantise, job);
}

void decode(const Arguments& args) {
  Rows rows{};
  read_packed(args, rows);
  float* out = args.output("out", f32, {rows.count, rows.dim});
  run(&Kernels::decode, {rows.vectors, rows.count, rows.dim, out, args.threads()});
}

void assign(const Arguments& args) {
  Assign job{};
  job.centres = read_centres(args.record("centres"), false);
  const Tensor points = args.tensor("points", {f32}, {kAny, job.centres.width});
  job.points = points;
  job.count = points.shape[0];
  job.barred = args.optional("barred", i32, {job.count});
  job.lists = args.output("lists", i32, {job.count});
  job.squares = args.output("squares", f32, {job.count});
  job.threads = args.threads();
  run(&Kernels::assign, job);
}

// Returns a byte for each query, set if it is unfinished, or None if all are finished.
PyObject* search(const Arguments& args) {
  Search job = read_search(args);
  read_answer(args, job);
  std::vector<char> unfinished(job.count);
  job.unfinished = unfinished.data();
  run(&Kernels::search, job);
  if (std::find(unfinished.begin(), unfinished.end(), 1) == unfinished.end()) Py_RETURN_NONE;
  return PyByteArray_FromStringAndSize(unfinished.data(), job.count);
}

// Scans whose arguments have been checked, but for the queries and the results. With no table, it only measures.
struct Prepared {
  static constexpr const char* kName = "fjlt_kernels.prepared";
  Owned arguments;  // which keep the tensors alive
  Addresses addresses{};
  std::vector<Search> scans{};
};

// `scans` is a tuple of dictionaries, each with the arguments that `read_search` takes.
PyObject* prepare(const Arguments& args) {
  PyObject* scans = args.get("scans");
  require(PyTuple_Check(scans) && PyTuple_Size(scans) > 0, "scans must be a tuple, and not empty");
  std::unique_ptr<Prepared> made(new Prepared{Owned(Py_NewRef(scans))});
  for (Py_ssize_t i = 0; i < PyTuple_Size(scans); ++i) {
    require(PyDict_Check(PyTuple_GetItem(scans, i)), "each scan must be a dictionary");
    const Arguments own(*torch, PyTuple_GetItem(scans, i), false, &made->addresses);
    Search job{};
    if (own.has("table"))
      job = read_search(own);
    else
      read_question(own, {f32}, job);
    require(!own.has("filter") && job.table.groups <= 1, "a prepared search has no filter and no groups");
    require(!i || (job.rows.dim == made->scans[0].rows.dim && job.queries.type == made->scans[0].queries.type),
            "the scans take different queries");
    made->scans.push_back(job);
  }
  std::sort(made->addresses.begin(), made->addresses.end());
  made->addresses.erase(std::unique(made->addresses.begin(), made->addresses.end()), made->addresses.end());
  auto destroy = [](PyObject* capsule) {
    delete static_cast<Prepared*>(PyCapsule_GetPointer(capsule, Prepared::kName));
  };
  PyObject* capsule = PyCapsule_New(made.get(), Prepared::kName, destroy);
  if (capsule) made.release();
  return capsule;
}

// Returns False if a tensor's memory has moved, or if a query was left unfinished.
PyObject* search_prepared(const Arguments& args) {
  const auto* prepared = static_cast<Prepared*>(PyCapsule_GetPointer(args.get("prepared"), Prepared::kName));
  if (!prepared) throw PythonError{};
  for (const auto& [tensor, start] : prepared->addresses)
    if (Arguments::start_of(tensor) != start) Py_RETURN_FALSE;
  Question asked = prepared->scans[0];
  const Tensor queries = args.tensor("queries", {asked.queries.type}, {asked.count, asked.rows.dim});
  read_answer(args, asked);
  asked.threads = args.threads();
  std::vector<char> unfinished(asked.count);
  {
    const WithoutGil released;
    for (Search job : prepared->scans) {
      asked.queries = queries;
      asked.rows = job.rows;
      static_cast<Question&>(job) = asked;
      job.unfinished = unfinished.data();
      job.table.groups ? chosen.load()->search(job) : chosen.load()->rescore({asked, nullptr, nullptr, 0, 0});
      if (std::find(unfinished.begin(), unfinished.end(), 1) != unfinished.end()) break;
      // A query's results are written after its known ones have been read.
      asked.known = asked.out;
      asked.pending_end = asked.pending_first;
    }
  }
  return PyBool_FromLong(std::find(unfinished.begin(), unfinished.end(), 1) == unfinished.end());
}

void probe_units(const Arguments& args) {
  Search job = read_search(args);
  require(job.lists.centres.count && job.budget.rank, "units need lists and a rank");
  job.units = args.output("units", f32, {job.count});
  run(&Kernels::search, job);
}

// `allocate(count)` gives the Neighbours to fill, once their number is known.
template <class Job>
void collect_balls(const Arguments& args, void (*Kernels::*kernel)(const Job&), Job job) {
  std::vector<std::vector<Neighbour>> within(job.count);
  job.within = &within;
  int64_t* offsets = args.output("offsets", i64, {job.count + 1});
  run(kernel, job);
  offsets[0] = 0;
  int64_t total = 0;
  for (int64_t q = 0; q < job.count; ++q) offsets[q + 1] = total += within[q].size();
  const Owned made(PyObject_CallFunction(args.get("allocate"), "L", static_cast<long long>(total)));
  require(PyTuple_Check(made), "allocate must return a named tuple");
  const Arguments out(*torch, made);
  float* distances = out.output("distances", f32, {total});
  int64_t* ids = out.output("ids", i64, {total});
  for (const auto& found : within)
    for (const Neighbour& each : found) *distances++ = each.distance, *ids++ = each.id;
}

void range_search(const Arguments& args) {
  const Search job = read_search(args);
  require(job.budget.tag == Budget::Tag::radius, "a range search needs a radius");
  collect_balls(args, &Kernels::search, job);
}

// `allocate(count)` gives the Shortlist to fill, once the number of slots is known.
void shortlist(const Arguments& args) {
  Search job = read_search(args);
  require(job.table.codec == Codec::packed && job.budget.tag != Budget::Tag::radius,
          "a shortlist needs packed rows, and a budget with a rank");
  const Arguments given = args.record("intervals");
  job.intervals = {float(given.real("sigmas")), float(given.real("largest")), float(given.real("spare"))};
  job.caps = args.tensor("caps", {f32}, {job.count});
  job.limits = args.output("limits", f32, {job.count});
  job.work = args.optional("work", i64, {job.count, sizeof(Work) / sizeof(int64_t)});
  std::vector<std::vector<Neighbour>> within(job.count);
  std::vector<char> unfinished(job.count);
  job.within = &within;
  job.unfinished = unfinished.data();
  run(&Kernels::search, job);
  int64_t total = 0;
  for (const auto& found : within) total += found.size();
  const Owned made(PyObject_CallFunction(args.get("allocate"), "L", static_cast<long long>(total)));
  require(PyTuple_Check(made), "allocate must return a named tuple");
  const Arguments out(*torch, made);
  int64_t* counts = out.output("counts", i64, {job.count});
  int32_t* slots = out.output("slots", i32, {total});
  for (int64_t q = 0; q < job.count; ++q) {
    counts[q] = unfinished[q] ? -1 : int64_t(within[q].size());
    for (const Neighbour& each : within[q]) *slots++ = each.id;
  }
}

void rerank(const Arguments& args) {
  Rerank job{};
  job.rows = read_rows(args.record("rows"));
  require(job.rows.vectors.is_packed() && job.rows.metric <= Metric::ip, "the rows must be packed");
  const Tensor originals = args.tensor("originals", {f32, f16, bf16, u8, i8}, {kAny, job.rows.dim}),
               queries = args.tensor("queries", {f32}, {kAny, job.rows.dim}),
               places = args.tensor("places", {i64}, {kAny});
  job.originals = originals;
  job.original_count = originals.shape[0];
  job.queries = queries;
  job.query_count = queries.shape[0];
  job.places = places;
  job.pairs = places.shape[0];
  job.slots = args.tensor("slots", {i32}, {job.pairs});
  job.owners = args.optional("owners", i64, {job.pairs});
  job.rotation = read_rotation(args, job.rows.dim);
  job.largest = args.real("largest");
  job.distances = args.output("distances", f32, {job.pairs});
  job.excesses = args.output("excesses", f32, {job.pairs});
  job.threads = args.threads();
  run(&Kernels::rerank, job);
}

void rescore(const Arguments& args) {
  Rescore job{};
  read_question(args, {f32, u8}, job);
  read_answer(args, job);
  if (args.has("slots")) {
    const Tensor slots = args.tensor("slots", {i32}, {kAny, kAny});
    require(slots.shape[0] == 1 || slots.shape[0] == job.count, "slots must have one row, or one for each query");
    job.slots = slots;
    job.candidates = slots.shape[1];
    job.stride = slots.shape[0] == 1 ? 0 : job.candidates;
  }
  run(&Kernels::rescore, job);
}

void spatial_order(const Arguments& args) {
  const Tensor points = args.tensor("points", {f32, f64}, {kAny, kAny});
  const int64_t count = points.shape[0], dim = points.shape[1];
  require(count <= kMost && dim > 0, "points have no width, or are too many");
  run(&Kernels::spatial_order, {points, args.optional("clouds", i64, {count}), count, dim,
                                args.integer("run", kLeaf, kMost), args.output("order", i32, {count}), args.threads()});
}

void search_tree(const Arguments& args) {
  SearchTree job = read_search_tree(args, {f32, f64});
  const Tensor distances = args.output("distances", job.queries.type, {job.count, kAny});
  job.distances = distances.start;
  job.k = distances.shape[1];
  require(job.k > 0, "k must be at least 1");
  job.ids = args.output("ids", i64, {job.count, job.k});
  job.spans = args.optional("spans", i32, {job.count, 2});
  job.work = args.optional("work", i64, {job.count, sizeof(Work) / sizeof(int64_t)});
  run(&Kernels::search_tree, job);
}

void range_search_tree(const Arguments& args) {
  collect_balls(args, &Kernels::search_tree, read_search_tree(args, {f32}));
}

void farthest_points(const Arguments& args) {
  const Arguments sampling = args.record("sampling");
  const Tensor points = args.tensor("points", {f32, f64}, {kAny, kAny}),
               starts = sampling.tensor("starts", {i64}, {kAny});
  Farthest job{};
  job.points = points;
  job.count = points.shape[0];
  job.dim = points.shape[1];
  if (args.has("tree")) job.tree = read_tree(args.record("tree"), points.type, job.dim);
  require(job.dim > 0 && (!job.tree.count || job.tree.count == job.count),
          "points have no width, or are not the tree's");
  job.starts = starts;
  job.clouds = starts.shape[0];
  job.offsets = sampling.tensor("offsets", {i64}, {job.clouds + 1});
  job.pick_offsets = sampling.tensor("pick_offsets", {i64}, {job.clouds + 1});
  job.picks = sampling.integer("picks", 0, job.count);
  job.out = args.output("out", i64, {job.picks});
  job.threads = args.threads();
  run(&Kernels::farthest_points, job);
}

void set_distances(const Arguments& args) {
  SetDistances job{};
  job.rows = read_rows(args.record("rows"));
  require(job.rows.metric <= Metric::ip, "sets are measured by l2, cosine or inner product");
  const Tensor queries = args.tensor("queries", {f32}, {kAny, kAny, job.rows.dim}),
               spans = args.tensor("spans", {i32}, {kAny, 2}), chosen = args.tensor("chosen", {i32}, {kAny, kAny});
  job.queries = queries;
  job.count = queries.shape[0];
  job.points = queries.shape[1];
  require(job.points > 0, "the queries have no points");
  require(chosen.shape[0] == 1 || chosen.shape[0] == job.count, "chosen must have one row, or one for each query");
  job.lengths = args.tensor("lengths", {i32}, {job.count});
  job.spans = spans;
  job.sets = spans.shape[0];
  job.chosen = chosen;
  job.candidates = chosen.shape[1];
  job.stride = chosen.shape[0] == 1 ? 0 : job.candidates;
  job.out = args.output("out", f32, {job.count, job.candidates});
  job.threads = args.threads();
  run(&Kernels::set_distances, job);
}

void set_estimates(const Arguments& args) {
  const Tensor table = args.tensor("table", {f32}, {kAny, kAny, kAny}), homes = args.tensor("homes", {i32}, {kAny}),
               spans = args.tensor("spans", {i32}, {kAny, 2});
  require(table.shape[1] > 0 && table.shape[2] % 32 == 0, "the table needs homes, and a multiple of 32 points");
  run(&Kernels::set_estimates,
      {table, homes, spans, table.shape[0], table.shape[1], table.shape[2], homes.shape[0], spans.shape[0],
       args.output("out", f32, {table.shape[0], spans.shape[0]}), args.threads()});
}

void look_up(const Arguments& args) {
  const Arguments table = args.record("table");
  const Tensor sketches = args.tensor("sketches", {u8}, {kAny, kAny}),
               entries = table.tensor("entries", {i64}, {kAny, kAny});
  LookUp job{};
  job.sketches = sketches;
  job.count = sketches.shape[0];
  job.sketch_bytes = sketches.shape[1];
  job.entries = entries;
  job.bands = entries.shape[0];
  job.rows = entries.shape[1];
  require(job.rows > 0 && job.bands > 0 && job.bands <= kMostBands, "there must be rows, and 1 to 64 bands");
  job.picks = table.tensor("picks", {i64}, {job.bands, kKeyBytes});
  job.slot_bits = table.integer("slot_bits", 1, 31);
  job.prefixes = args.tensor("prefixes", {i64}, {job.count});
  job.quotas = args.tensor("quotas", {i64}, {job.count});
  job.places = args.tensor("places", {i64}, {job.bands});
  const Tensor slots = args.output("slots", i32, {job.count, kAny});
  job.slots = slots;
  job.width = slots.shape[1];
  job.taken = args.output("taken", i64, {job.count});
  job.sharing = args.output("sharing", i64, {job.count});
  job.threads = args.threads();
  run(&Kernels::look_up, job);
}

void scatter(const Arguments& args) {
  const Tensor values = args.tensor("values", {f32, f64}, {kAny}), offsets = args.tensor("offsets", {i64}, {kAny}),
               keys = args.tensor("keys", {i64}, {kAny});
  require(offsets.shape[0] > 0, "offsets must not be empty");
  Scatter job{};
  job.values = values;
  job.entries = values.shape[0];
  job.offsets = offsets;
  job.rows = offsets.shape[0] - 1;
  job.columns = args.tensor("columns", {i64}, {job.entries});
  job.keys = keys;
  job.blocks = keys.shape[0] - 1;
  const Tensor out = args.output("out", values.type, {job.rows, kAny});
  job.out = out.start;
  job.outputs = out.shape[1];
  require(job.outputs <= 1 << 30, "out must be narrower");
  job.threads = args.threads();
  run(&Kernels::scatter, job);
}

void reserve(const Arguments& args) { reserve_threads(int(args.integer("threads", 0, 1024))); }

void prefer_huge(const Arguments& args) { args.output("memory", u8, {kAny}); }

PyObject* peak(const Arguments& args) {
  const int64_t steps = args.integer("steps", 1, kMost);
  std::atomic<int64_t> done{0};
  parallel(args.threads(), args.threads(), [&](Tasks& tasks) {
    for (int64_t t; tasks.next(t);) done += int64_t(chosen.load()->peak(steps));
  });
  return PyLong_FromLongLong(done);
}

PyObject* instruction_sets(const Arguments&) {
  std::string names;
  for (const Kernels* kernels : available) names += std::string(names.empty() ? "" : " ") + kernels->name;
  return PyUnicode_FromString(names.c_str());
}

PyObject* instruction_set(const Arguments& args) {
  if (args.has("position")) chosen = available[args.integer("position", 0, available.size() - 1)];
  return PyUnicode_FromString(chosen.load()->name);
}

template <auto Function>
PyObject* guarded(PyObject*, PyObject*, PyObject* keywords) {
  try {
    const Arguments args(*torch, keywords);
    if constexpr (std::is_void_v<decltype(Function(args))>) {
      Function(args);
      Py_RETURN_NONE;
    } else {
      return Function(args);
    }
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

#define FJLT_METHOD(name)                                                                                           \
  {#name, reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(guarded<name>)), METH_VARARGS | METH_KEYWORDS, \
   nullptr}
PyMethodDef methods[] = {FJLT_METHOD(hadamard),         FJLT_METHOD(project),
                         FJLT_METHOD(rotate),           FJLT_METHOD(precondition),
                         FJLT_METHOD(quantise),         FJLT_METHOD(decode),
                         FJLT_METHOD(assign),           FJLT_METHOD(search),
                         FJLT_METHOD(probe_units),      FJLT_METHOD(range_search),
                         FJLT_METHOD(shortlist),        FJLT_METHOD(rerank),
                         FJLT_METHOD(rescore),          FJLT_METHOD(spatial_order),
                         FJLT_METHOD(search_tree),      FJLT_METHOD(range_search_tree),
                         FJLT_METHOD(farthest_points),  FJLT_METHOD(set_distances),
                         FJLT_METHOD(set_estimates),    FJLT_METHOD(look_up),
                         FJLT_METHOD(scatter),          FJLT_METHOD(reserve),
                         FJLT_METHOD(prefer_huge),      FJLT_METHOD(peak),
                         FJLT_METHOD(instruction_sets), FJLT_METHOD(instruction_set),
                         FJLT_METHOD(prepare),          FJLT_METHOD(search_prepared),
                         {nullptr, nullptr, 0, nullptr}};
PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_native", "The CPU kernels.", -1, methods, nullptr, nullptr, nullptr, nullptr};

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
