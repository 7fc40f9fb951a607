// The other instruction sets are left out. The VNNI path asks that the plain AVX-512 one be there.
#include "runtime/jobs.h"

const fjlt::Kernels* fjlt::portable_kernels() { return nullptr; }
const fjlt::Kernels* fjlt::avx2_kernels() { return nullptr; }
const fjlt::Kernels* fjlt::neon_kernels() { return nullptr; }
const fjlt::Kernels* fjlt::avx512_kernels() {
  static const Kernels unused{"unused"};
  return &unused;
}
