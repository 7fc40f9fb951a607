#include "runtime/jobs.h"
#include "target.h"

#ifdef __x86_64__
#include <immintrin.h>

FJLT_BEGIN_TARGET("avx2,fma,bmi,bmi2,popcnt,avx512f,avx512bw,avx512dq,avx512vl")
namespace fjlt::avx512 {
namespace {

constexpr const char* kName = "avx512";
constexpr int kBytes = 64, kQueries = 12;
#include "vectors.h"

// 16-bit sums, as in avx2.cpp.
struct Dot {
  using Sum = Shorts;
  static FJLT_INLINE Sum add(Sum sum, Bytes rows, Bytes query) {
    Sum product;
    asm("vpmaddubsw %3, %2, %1\n\tvpaddw %1, %0, %0" : "+v"(sum), "=&v"(product) : "v"(rows), "v"(query));
    return sum;
  }
  static FJLT_INLINE Ints total(Sum sum) { return (Ints)_mm512_madd_epi16((__m512i)sum, _mm512_set1_epi16(1)); }
};

#include "avx512.h"
#include "kernels/all.h"

}  // namespace
}  // namespace fjlt::avx512
FJLT_END_TARGET

const fjlt::Kernels* fjlt::avx512_kernels() {
  const bool present = avx2_kernels() && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                       __builtin_cpu_supports("avx512vl");
  return present ? &avx512::kKernels : nullptr;
}
#else
const fjlt::Kernels* fjlt::avx512_kernels() { return nullptr; }
#endif
