#include "runtime/jobs.h"
#include "target.h"

#ifdef __x86_64__
#include <immintrin.h>

FJLT_BEGIN_TARGET("avx2,fma,bmi,bmi2,popcnt")
namespace fjlt::avx2 {
namespace {

constexpr const char* kName = "avx2";
constexpr int kBytes = 32, kQueries = 6;
#include "vectors.h"

// 16-bit sums double the rate of 32-bit ones. They may wrap on the way, but the norms of the codes
// are limited so that each final sum fits.
struct Dot {
  using Sum = Shorts;
  static FJLT_INLINE Sum add(Sum sum, Bytes rows, Bytes query) {
    // Written out because the tile needs all 16 registers, and compilers spill when left to choose.
    Sum product;
    asm("vpmaddubsw %3, %2, %1\n\tvpaddw %1, %0, %0" : "+x"(sum), "=&x"(product) : "x"(rows), "x"(query));
    return sum;
  }
  static FJLT_INLINE Ints total(Sum sum) { return (Ints)_mm256_madd_epi16((__m256i)sum, _mm256_set1_epi16(1)); }
};

FJLT_INLINE uint32_t lanes_set(Ints mask) { return _mm256_movemask_ps((__m256)mask); }
FJLT_INLINE Ints round_to_ints(Floats v) { return (Ints)_mm256_cvtps_epi32(v); }
FJLT_INLINE Ints widen_bytes(const uint8_t* from) {
  return (Ints)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)from));
}
FJLT_INLINE Ints widen_shorts(const uint16_t* from) { return (Ints)_mm256_cvtepu16_epi32(load_as<__m128i>(from)); }
FJLT_INLINE Vec<double> load_doubles(const float* from) { return _mm256_cvtps_pd(_mm_loadu_ps(from)); }
FJLT_INLINE Floats gather(const float* from, Ints at) { return _mm256_i32gather_ps(from, (__m256i)at, 4); }

FJLT_INLINE Bytes shuffle_bytes(const uint8_t* table, Bytes at) {
  return (Bytes)_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load_as<__m128i>(table)), (__m256i)at);
}

FJLT_INLINE Bytes look_up_lanes(Bytes tables, Bytes at) {
  return (Bytes)_mm256_shuffle_epi8((__m256i)tables, (__m256i)at);
}

FJLT_INLINE Bytes pack_bytes(Ints a, Ints b, Ints c, Ints d) {
  const __m256i mixed =
      _mm256_packs_epi16(_mm256_packs_epi32((__m256i)a, (__m256i)b), _mm256_packs_epi32((__m256i)c, (__m256i)d));
  return (Bytes)_mm256_permutevar8x32_epi32(mixed, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
}

#include "nibbles.h"
#include "kernels/all.h"

}  // namespace
}  // namespace fjlt::avx2
FJLT_END_TARGET

const fjlt::Kernels* fjlt::avx2_kernels() {
  const bool present =
      __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi2");
  return present ? &avx2::kKernels : nullptr;
}
#else
const fjlt::Kernels* fjlt::avx2_kernels() { return nullptr; }
#endif
