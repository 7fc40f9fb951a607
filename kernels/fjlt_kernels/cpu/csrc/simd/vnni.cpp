// AVX-512 with its 8-bit dot product. The native tests define FJLT_EMULATE_VNNI, which spells that
// one instruction as three, to run this path on a processor that has only the rest.
#include "runtime/jobs.h"
#include "target.h"

#ifdef __x86_64__
#include <immintrin.h>

FJLT_BEGIN_TARGET("avx2,fma,bmi,bmi2,popcnt,avx512f,avx512bw,avx512dq,avx512vl,avx512vnni")
namespace fjlt::vnni {
namespace {

constexpr const char* kName = "vnni";
constexpr int kBytes = 64, kQueries = 12;
#include "vectors.h"

struct Dot {
  using Sum = Ints;
  static FJLT_INLINE Sum add(Sum sum, Bytes rows, Bytes query) {
#ifdef FJLT_EMULATE_VNNI
    Sum products = (Sum)_mm512_madd_epi16(_mm512_maddubs_epi16((__m512i)rows, (__m512i)query), _mm512_set1_epi16(1));
    FJLT_PIN(products);
    sum += products;
#else
    sum = (Sum)_mm512_dpbusd_epi32((__m512i)sum, (__m512i)rows, (__m512i)query);
#endif
    FJLT_PIN(sum);
    return sum;
  }
  static FJLT_INLINE Ints total(Sum sum) { return sum; }
};

#include "avx512.h"
#include "kernels/all.h"

}  // namespace
}  // namespace fjlt::vnni
FJLT_END_TARGET

const fjlt::Kernels* fjlt::vnni_kernels() {
#ifndef FJLT_EMULATE_VNNI
  if (!__builtin_cpu_supports("avx512vnni")) return nullptr;
#endif
  return avx512_kernels() ? &vnni::kKernels : nullptr;
}
#else
const fjlt::Kernels* fjlt::vnni_kernels() { return nullptr; }
#endif
