// Builds every kernel on the primitives that the including file has defined for its instruction set.

#include "simd/convert.h"

#include "hadamard.h"
#include "project.h"
#include "rotate.h"
#include "quantise.h"
#include "tile.h"
#include "precondition.h"
#include "rounded_basis.h"
#include "decode.h"
#include "assign.h"
#include "distance.h"
#include "rescore.h"
#include "bit_sums.h"
#include "eligibility.h"
#include "shortlist.h"
#include "probe_rule.h"
#include "scanners.h"
#include "shells.h"
#include "search.h"
#include "look_up.h"

#ifdef FJLT_PERMUTES_PAIRS
#include "project_picks.h"
constexpr auto kProject = project_picking;
#else
constexpr auto kProject = project;
#endif

const Kernels kKernels{kName,  hadamard, kProject, rotate,  precondition, quantise,
                       decode, assign,   search,   rescore, look_up,      peak};
