// Builds every kernel on the primitives that the including file has defined for its instruction set.

#include "convert.h"
#include "hadamard.h"
#include "project.h"
#include "rotate.h"
#include "rescore.h"
#include "quantise.h"
#include "tile.h"
#include "route.h"
#include "shortlist.h"
#include "probe.h"
#include "code_probe.h"

const Kernels kKernels{kName, hadamard, project, rotate, quantise, assign, probe, rescore, code_probe, peak};
