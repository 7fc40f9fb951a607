// Reads the records of _layouts.py, and checks their shapes against one another.
#pragma once

#include "arguments.h"

namespace fjlt {

constexpr Type f32 = Type::f32, f64 = Type::f64, f16 = Type::f16, bf16 = Type::bf16;
constexpr Type u8 = Type::u8, i8 = Type::i8, i32 = Type::i32, i64 = Type::i64;
constexpr int64_t kMost = std::numeric_limits<int32_t>::max();

inline Rotation read_rotation(const Arguments& args, int64_t width) {
  require(width > 0, "a rotation needs a width");
  Rotation rotation{nullptr, width, 0};
  const Tensor signs = args.tensor("signs", {u8}, {kAny, rotation.step_bytes()});
  rotation.signs = signs;
  rotation.steps = signs.shape[0];
  return rotation;
}

inline Preconditioner read_preconditioner(const Arguments& args, int64_t dim) {
  Preconditioner map{};
  const Tensor origin = args.tensor("origin", {f32}, {kAny});
  map.origin = origin;
  map.padded = origin.shape[0];
  require(map.padded > 0 && map.padded % 16 == 0 && map.padded >= dim,
          "origin must be a multiple of 16 long, and no shorter than a row");
  map.width = args.integer("width", 16, map.padded);
  require(map.width % 16 == 0, "the width must be a multiple of 16");
  map.basis = args.optional("basis", f32, {map.width / kBlock, map.padded, kBlock});
  if (!map.basis) map.rotation = read_rotation(args, map.padded);
  if (args.has("rounded")) {
    const Arguments rounded = args.record("rounded");
    map.rounded = {rounded.tensor("codes", {u8}, {map.width / kBlock, map.padded / 4, kBlock, 4}),
                   rounded.tensor("stats", {f32}, {map.width / kBlock, 3, kBlock})};
  }
  map.scale = args.real("scale");
  map.tail = args.real("tail");
  map.normalise = args.flag("normalise");
  map.precise = args.flag("precise");
  return map;
}

inline Centres read_centres(const Arguments& args, bool bits) {
  const Tensor points = args.tensor("points", {bits ? u8 : f32}, {kAny, kAny});
  Centres centres{};
  centres.count = points.shape[0];
  centres.width = points.shape[1];
  require(centres.count > 0 && centres.count <= kMost / 2, "there must be at least one centre");
  if (bits) {
    centres.bits = points;
    centres.codes = args.tensor("codes", {u8}, {ceil_div(centres.count, kCodeBlock), centres.width, kCodeBlock});
    return centres;
  }
  require(centres.width > 0 && centres.width % 16 == 0, "the width must be a multiple of 16");
  const int64_t blocks = ceil_div(centres.count, kBlock);
  centres.points = points;
  centres.codes = args.tensor("codes", {u8}, {blocks, centres.width / 4, kBlock, 4});
  centres.stats = args.tensor("stats", {f32}, {blocks, 3, kBlock});
  return centres;
}

// The fields `vectors` and `codebook`, into the rows' numbers and shape.
inline void read_packed(const Arguments& args, Rows& rows) {
  const Arguments book = args.record("codebook");
  const Tensor vectors = args.tensor("vectors", {i32}, {kAny, kAny}),
               centres = book.tensor("centres", {f32}, {kAny, kAny});
  rows.vectors = vectors;
  rows.count = vectors.shape[0];
  rows.dim = centres.shape[1];
  Codebook& codebook = rows.vectors.codebook;
  codebook.bits = book.integer("bits", 1, 8);
  require(8 % codebook.bits == 0, "bits must be 1, 2, 4 or 8");
  require((centres.shape[0] > 0 || !rows.count) && centres.shape[0] <= kMostCentres,
          "there are no centres, or too many");
  require(rows.dim > 0 && ceil_div(rows.dim * codebook.bits, 32) + kTrailer <= vectors.shape[1] &&
              vectors.shape[1] <= 1 << 20,
          "the packed rows do not fit the centres' width");
  codebook.centres = centres;
  codebook.count = centres.shape[0];
  codebook.code_words = ceil_div(rows.dim * codebook.bits, 32);
  codebook.words = vectors.shape[1];
}

inline Rows read_rows(const Arguments& args) {
  Rows rows{};
  rows.metric = Metric(args.choice("metric", {"l2", "cosine", "ip", "hamming", "l1", "unequal"}));
  if (rows.metric != Metric::hamming && args.has("codebook")) {
    read_packed(args, rows);
  } else {
    const Tensor vectors = rows.metric == Metric::hamming
                               ? args.tensor("vectors", {u8}, {kAny, kAny})
                               : args.tensor("vectors", {f32, f16, bf16, u8, i8}, {kAny, kAny});
    rows.vectors = vectors;
    rows.count = vectors.shape[0];
    rows.dim = vectors.shape[1];
  }
  require(rows.dim > 0 && rows.count <= kMost, "vectors have no width, or too many rows");
  rows.ids = args.tensor("ids", {i64}, {rows.count});
  rows.expiry = args.optional("expiry", i32, {rows.count});
  rows.version = args.integer("version", 0, kMost);
  return rows;
}

inline Filter read_filter(const Arguments& args, int64_t queries, int64_t slots) {
  Filter filter{};
  if (args.has("mask")) {
    static constexpr bool kNothing = false;
    const Tensor mask = args.tensor("mask", {Type::boolean}, {kAny, kAny});
    require(mask.shape[0] == 1 || mask.shape[0] == queries, "mask must have one row, or one for each query");
    filter.mask = mask.bytes ? static_cast<const bool*>(mask.start) : &kNothing;
    filter.mask_length = mask.shape[1];
    filter.mask_stride = mask.shape[0] == 1 ? 0 : mask.shape[1];
    filter.by_id = args.flag("by_id");
  }
  const Tensor excluded = args.optional("excluded", i64, {queries, kAny});
  filter.excluded = excluded;
  filter.excluded_count = excluded.shape[1];
  filter.lists = args.optional("lists", i32, {queries});
  if (!args.has("matching")) return filter;
  const Arguments matching = args.record("matching");
  const Tensor attributes = matching.tensor("attributes", {i64}, {slots, kAny});
  const Tensor columns = matching.tensor("columns", {i32}, {kAny});
  require(attributes.shape[1] > 0, "attributes has no columns");
  filter.matching = {attributes,       matching.tensor("values", {i64}, {queries, columns.shape[0]}),
                     columns,          attributes.shape[1],
                     columns.shape[0], matching.integer("same", 0, columns.shape[0])};
  return filter;
}

// The queries, the rows and the filter.
inline void read_question(const Arguments& args, std::initializer_list<Type> real_types, Question& job) {
  job.rows = read_rows(args.record("rows"));
  const Tensor queries = job.rows.metric == Metric::hamming ? args.tensor("queries", {u8}, {kAny, job.rows.dim})
                                                            : args.tensor("queries", real_types, {kAny, job.rows.dim});
  job.queries = queries;
  job.count = queries.shape[0];
  require(job.count <= 1 << 24, "too many queries for one call");
  if (args.has("filter")) job.filter = read_filter(args.record("filter"), job.count, job.rows.count);
  job.threads = args.threads();
}

inline Tree read_tree(const Arguments& args, Type type, int64_t dim) {
  Tree tree{};
  const Tensor ids = args.tensor("ids", {i64}, {kAny});
  tree.ids = ids;
  tree.count = ids.shape[0];
  tree.dim = dim;
  require(tree.count > 0 && tree.count <= kMost && dim > 0, "a tree must have from 1 to 2^31 points, with a width");
  int64_t groups = 0;
  for (int level = 0; !level || node_of(tree.count - 1, level); ++level) {
    tree.level_starts[level] = groups;
    groups += node_of(tree.count - 1, level + 1) + 1;
  }
  tree.slots = args.tensor("slots", {i32}, {tree.count});
  tree.points = args.tensor("points", {type}, {ceil_div(tree.count, kLeaf), dim, kLeaf}).start;
  tree.boxes = args.tensor("boxes", {type}, {groups, 2, dim, kFan}).start;
  tree.least_ids = args.tensor("least_ids", {i64}, {groups, kFan});
  return tree;
}

inline SearchTree read_search_tree(const Arguments& args, std::initializer_list<Type> types) {
  SearchTree job{};
  const Arguments rows = args.record("rows");
  const Tensor queries = args.tensor("queries", types, {kAny, kAny}), ids = rows.tensor("ids", {i64}, {kAny});
  job.queries = queries;
  job.count = queries.shape[0];
  job.tree = read_tree(args.record("tree"), queries.type, queries.shape[1]);
  job.rows.ids = ids;
  job.rows.count = ids.shape[0];
  job.rows.expiry = rows.optional("expiry", i32, {job.rows.count});
  job.rows.version = rows.integer("version", 0, kMost);
  if (args.has("filter")) job.filter = read_filter(args.record("filter"), job.count, job.rows.count);
  job.radius = args.real("radius");
  job.order = args.optional("order", i32, {job.count});
  job.threads = args.threads();
  return job;
}

// What is known of the k nearest, and where they go.
inline void read_answer(const Arguments& args, Question& job) {
  const Tensor distances = args.output("distances", f32, {job.count, kAny});
  job.k = distances.shape[1];
  require(job.k > 0, "k must be at least 1");
  job.out = {distances, args.output("ids", i64, {job.count, job.k})};
  if (args.has("known")) {
    const Arguments known = args.record("known");
    job.known = {known.tensor("distances", {f32}, {job.count, job.k}), known.tensor("ids", {i64}, {job.count, job.k})};
  }
  job.work = args.optional("work", i64, {job.count, sizeof(Work) / sizeof(int64_t)});
  job.pending_first = args.integer("pending_first", 0, job.rows.count);
  job.pending_end = args.integer("pending_end", job.pending_first, job.rows.count);
}

inline InvertedLists read_lists(const Arguments& args, bool bits) {
  InvertedLists lists{};
  lists.centres = read_centres(args.record("centres"), bits);
  const int64_t count = lists.centres.count;
  lists.offsets = args.tensor("offsets", {i32}, {2 * count + 1});
  lists.sizes = args.tensor("sizes", {i32}, {count});
  lists.radii = args.tensor("radii", {f32}, {count});
  lists.spreads = args.tensor("spreads", {f32}, {count});
  const Tensor homes = args.tensor("homes", {i32}, {kAny});
  lists.homes = homes;
  lists.copies = homes.shape[0];
  return lists;
}

inline void read_table(const Arguments& args, Search& job) {
  require(job.rows.metric <= Metric::hamming, "no table serves this metric");
  Table& table = job.table;
  table.codec = Codec(args.choice("codec", {"int8", "binary", "packed"}));
  const bool bits = table.codec == Codec::binary, unpacks = table.codec == Codec::packed;
  require(bits == (job.rows.metric == Metric::hamming) && (!unpacks || job.rows.vectors.is_packed()),
          "the table's codec does not suit the rows");
  table.width = bits ? job.rows.dim : job.map.width;
  require(!bits || table.width <= 4096, "a table holds at most 32,768 bits a row");
  require(!unpacks || (args.has("lists") && table.width == job.map.padded && table.width < job.rows.dim + 16),
          "a table of packed rows needs lists, and the rows' own width");
  const Tensor codes = bits ? args.tensor("codes", {u8}, {kAny, table.width, kCodeBlock})
                            : args.tensor("codes", {u8}, {kAny, unpacks ? 0 : table.width / 4, kBlock, 4});
  table.codes = codes;
  table.blocks = codes.shape[0];
  const int64_t positions = table.blocks * (bits ? kCodeBlock : kBlock);
  require(positions <= kMost, "the table is too long");
  table.slots = args.tensor("slots", {i32}, {positions});
  if (!bits && !unpacks) table.stats = args.tensor("stats", {f32}, {table.blocks, 3, kBlock});
  table.groups = args.integer("groups", 1, kMost);
  require(table.blocks % table.groups == 0 && job.count % table.groups == 0,
          "groups must divide the blocks and the queries");
  if (!args.has("lists")) return;
  job.lists = read_lists(args.record("lists"), bits);
  if (job.budget.sign_sigmas && table.codec == Codec::int8 && args.has("signs")) {
    require(table.width <= kMostSignWidth, "the table is too wide for a first pass");
    table.signs = args.tensor("signs", {u8}, {table.blocks, table.width / 8, kBlock});
    table.sign_terms = args.tensor("sign_terms", {f32}, {table.blocks, 2, kBlock});
  }
  require(!unpacks || !job.lists.copies, "packed rows have no copies");
  require(job.lists.centres.width == table.width, "the centres and the codes differ in width");
}

inline Probes read_probes(const Arguments& args) {
  return {float(args.real("n_probe")), float(args.real("reach")), float(args.real("most_crowding"))};
}

inline Budget read_budget(const Arguments& args) {
  Budget budget;
  budget.tag = Budget::Tag(args.choice("tag", {"bounded", "estimated", "radius"}));
  if (budget.tag == Budget::Tag::radius) {
    budget.radius = args.real("radius");
    return budget;
  }
  budget.rank = args.integer("rank", 0, 1 << 26);
  budget.first_rows = args.integer("first_rows", 1, kMost);
  budget.max_rescored = args.integer("max_rescored", 0, std::numeric_limits<int64_t>::max() / 2 + 1);
  if (budget.tag == Budget::Tag::bounded) {
    budget.shrink = args.real("shrink");
    return budget;
  }
  budget.sketch_factor = args.real("sketch_factor");
  budget.tail_noise = args.real("tail_noise");
  budget.tail_guard = args.real("tail_guard");
  if (args.has("sign_sigmas")) budget.sign_sigmas = args.real("sign_sigmas");
  if (args.has("probes")) budget.probes = read_probes(args.record("probes"));
  return budget;
}

inline StoppingRule read_stopping_rule(const Arguments& args) {
  StoppingRule rule{};
  rule.place_power = args.real("place_power");
  rule.least_centre = args.real("least_centre");
  rule.ip_sigmas = args.real("ip_sigmas");
  rule.ip_slope = args.real("ip_slope");
  rule.crowd_factor = args.real("crowd_factor");
  rule.crowd_spare = args.real("crowd_spare");
  return rule;
}

inline Margins read_margins(const Arguments& args) {
  Margins margins{};
  margins.long_tail_from = args.real("long_tail_from");
  margins.long_tail_slope = args.real("long_tail_slope");
  margins.sign_lists = args.real("sign_lists");
  margins.sign_slope = args.real("sign_slope");
  return margins;
}

inline Search read_search(const Arguments& args) {
  Search job{};
  read_question(args, {f32}, job);
  const Arguments table = args.lasting_record("table"), budget = args.lasting_record("budget");
  job.budget = read_budget(budget);
  job.stopping = read_stopping_rule(args.record("stopping_rule"));
  job.margins = read_margins(args.record("margins"));
  if (job.rows.metric != Metric::hamming) {
    const bool estimates = job.budget.tag == Budget::Tag::estimated;
    job.map = read_preconditioner(table.record(estimates ? "for_estimates" : "for_queries"), job.rows.dim);
    // This backend's bound takes the worst case for the query's rounding, and adds it to the row's. That
    // is twice as loose as the measured bound of `margin_of`, so half as much of it makes a sigma.
    if (estimates) job.budget.margin = std::min(0.99, budget.real("sigmas") / 2 / std::sqrt(job.map.width));
  }
  job.row_scale = job.map.scale;
  if (job.rows.metric == Metric::ip) {
    const Arguments for_rows = table.record("for_rows");
    job.offset = for_rows.tensor("origin", {f32}, {job.map.padded});
    job.row_scale = for_rows.real("scale");
  }
  read_table(table, job);
  return job;
}

}  // namespace fjlt
