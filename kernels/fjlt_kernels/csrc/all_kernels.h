// Builds every kernel on the primitives that the including file has defined for its instruction set.

#include "convert.h"
#include "hadamard.h"
#include "project.h"
#include "rotate.h"
#include "distance.h"
#include "rescore.h"
#include "quantise.h"
#include "tile.h"
#include "reduce.h"
#include "route.h"
#include "shortlist.h"
#include "probe.h"
#include "code_probe.h"

#ifdef FJLT_PERMUTES_PAIRS
#include "project_picks.h"
constexpr auto kProject = project_picking;
#else
constexpr auto kProject = project;
#endif

const Kernels kKernels{kName, hadamard, kProject, rotate, reduce, quantise, assign, probe, rescore, code_probe, peak};
