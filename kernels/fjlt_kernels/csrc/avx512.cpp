#include "jobs.h"
#include "target.h"

#ifdef __x86_64__
// The native tests define FJLT_EMULATE_AVX512 to run this file through SIMDe on any x86 processor.
#ifdef FJLT_EMULATE_AVX512
#include "emulated_avx512.h"
#else
#include <immintrin.h>
FJLT_BEGIN_TARGET("avx2,fma,bmi,bmi2,popcnt,avx512f,avx512bw,avx512dq,avx512vl,avx512vnni")
#endif
namespace fjlt::avx512 {
namespace {

constexpr const char* kName = "avx512";
constexpr int kBytes = 64, kQueries = 12;
#include "vectors.h"

struct Dot {
  using Sum = Ints;
  static FJLT_INLINE Sum add(Sum sum, Bytes rows, Bytes query) {
    sum = (Sum)_mm512_dpbusd_epi32((__m512i)sum, (__m512i)rows, (__m512i)query);
    FJLT_PIN(sum);
    return sum;
  }
  static FJLT_INLINE Ints total(Sum sum) { return sum; }
};

FJLT_INLINE uint32_t lanes_set(Ints mask) { return _mm512_movepi32_mask((__m512i)mask); }
FJLT_INLINE Ints round_to_ints(Floats v) { return (Ints)_mm512_cvtps_epi32(v); }
FJLT_INLINE Ints widen_bytes(const uint8_t* from) { return (Ints)_mm512_cvtepu8_epi32(load_as<__m128i>(from)); }
FJLT_INLINE Ints widen_shorts(const uint16_t* from) { return (Ints)_mm512_cvtepu16_epi32(load_as<__m256i>(from)); }
FJLT_INLINE Vec<double> load_doubles(const float* from) { return _mm512_cvtps_pd(_mm256_loadu_ps(from)); }
FJLT_INLINE Floats gather(const float* from, Ints at) { return _mm512_i32gather_ps((__m512i)at, from, 4); }
FJLT_INLINE Bytes magnitude(Bytes v) { return (Bytes)_mm512_abs_epi8((__m512i)v); }
FJLT_INLINE Bytes add_saturating(Bytes a, Bytes b) { return (Bytes)_mm512_adds_epu8((__m512i)a, (__m512i)b); }
FJLT_INLINE Shorts add_saturating(Shorts a, Shorts b) { return (Shorts)_mm512_adds_epu16((__m512i)a, (__m512i)b); }

FJLT_INLINE Bytes look_up(const uint8_t* table, Bytes at) {
  return (Bytes)_mm512_shuffle_epi8(_mm512_broadcast_i32x4(load_as<__m128i>(table)), (__m512i)at);
}

FJLT_INLINE Bytes pack_bytes(Ints a, Ints b, Ints c, Ints d) {
  const __m512i mixed = _mm512_packs_epi16(_mm512_packs_epi32((__m512i)a, (__m512i)b), _mm512_packs_epi32((__m512i)c, (__m512i)d));
  const Ints order = {0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
  return (Bytes)_mm512_permutexvar_epi32((__m512i)order, mixed);
}

#include "nibbles.h"
#include "all_kernels.h"

}  // namespace
}  // namespace fjlt::avx512

#ifdef FJLT_EMULATE_AVX512
const fjlt::Kernels* fjlt::avx512_kernels() { return &avx512::kKernels; }
#else
FJLT_END_TARGET
const fjlt::Kernels* fjlt::avx512_kernels() {
  const bool present = avx2_kernels() && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                       __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512vnni");
  return present ? &avx512::kKernels : nullptr;
}
#endif
#else
const fjlt::Kernels* fjlt::avx512_kernels() { return nullptr; }
#endif
