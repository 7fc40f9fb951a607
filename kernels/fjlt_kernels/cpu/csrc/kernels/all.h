// Builds every kernel for one instruction set. Each file in simd/ includes runtime/jobs.h, opens a namespace
// of its own, defines its primitives, and then includes this. That is all that a kernel's header assumes.
#pragma once

#include "assign.h"
#include "decode.h"
#include "farthest.h"
#include "hadamard.h"
#include "look_up.h"
#include "precondition.h"
#include "project.h"
#include "quantise.h"
#include "rerank.h"
#include "rescore.h"
#include "rotate.h"
#include "scatter.h"
#include "search.h"
#include "sets.h"
#include "spatial_order.h"
#include "tile.h"
#include "tree.h"

#ifdef FJLT_PERMUTES_PAIRS
#include "project_picks.h"
constexpr auto kProject = project_picking;
#else
constexpr auto kProject = project;
#endif

const Kernels kKernels{kName,         hadamard,      kProject, rotate,  precondition,  quantise,    decode,
                       assign,        search,        rescore,  rerank,  spatial_order, search_tree, farthest_points,
                       set_distances, set_estimates, look_up,  scatter, peak};
