#include "runtime/jobs.h"
#include "target.h"

#if defined(__aarch64__) && (defined(__linux__) || defined(__ARM_FEATURE_DOTPROD))
#include <arm_neon.h>
#ifndef __ARM_FEATURE_DOTPROD
#include <sys/auxv.h>
#ifdef __clang__
FJLT_BEGIN_TARGET("dotprod")
#else
FJLT_BEGIN_TARGET("arch=armv8.2-a+dotprod")
#endif
#endif
namespace fjlt::neon {
namespace {

constexpr const char* kName = "neon";
constexpr int kBytes = 16, kQueries = 6;
#include "vectors.h"

// Row codes are below 128, so they read the same as signed bytes.
struct Dot {
  using Sum = Ints;
  static FJLT_INLINE Sum add(Sum sum, Bytes rows, Bytes query) {
    return (Sum)vdotq_s32((int32x4_t)sum, (int8x16_t)rows, (int8x16_t)query);
  }
  static FJLT_INLINE Ints total(Sum sum) { return sum; }
};

FJLT_INLINE uint32_t lanes_set(Ints mask) { return vaddvq_s32((int32x4_t)(mask & Ints{1, 2, 4, 8})); }
FJLT_INLINE Ints round_to_ints(Floats v) { return (Ints)vcvtnq_s32_f32((float32x4_t)v); }
FJLT_INLINE Ints widen_bytes(const uint8_t* from) { return Ints{from[0], from[1], from[2], from[3]}; }
FJLT_INLINE Ints widen_shorts(const uint16_t* from) { return (Ints)vmovl_u16(vld1_u16(from)); }
FJLT_INLINE Vec<double> load_doubles(const float* from) { return (Vec<double>)vcvt_f64_f32(vld1_f32(from)); }
FJLT_INLINE Floats gather(const float* from, Ints at) {
  return Floats{from[at[0]], from[at[1]], from[at[2]], from[at[3]]};
}

FJLT_INLINE Bytes pack_bytes(Ints a, Ints b, Ints c, Ints d) {
  const int16x8_t low = vqmovn_high_s32(vqmovn_s32((int32x4_t)a), (int32x4_t)b);
  const int16x8_t high = vqmovn_high_s32(vqmovn_s32((int32x4_t)c), (int32x4_t)d);
  return (Bytes)vqmovn_high_s16(vqmovn_s16(low), high);
}

FJLT_INLINE Bytes look_up_lanes(Bytes tables, Bytes at) {
  return (Bytes)vqtbl1q_u8((uint8x16_t)tables, (uint8x16_t)at);
}
FJLT_INLINE Bytes count_bits(Bytes v) { return (Bytes)vcntq_u8((uint8x16_t)v); }

#include "bit_counter.h"
#include "kernels/all.h"

}  // namespace
}  // namespace fjlt::neon

#ifdef __ARM_FEATURE_DOTPROD
const fjlt::Kernels* fjlt::neon_kernels() { return &neon::kKernels; }
#else
FJLT_END_TARGET
const fjlt::Kernels* fjlt::neon_kernels() { return getauxval(AT_HWCAP) & HWCAP_ASIMDDP ? &neon::kKernels : nullptr; }
#endif
#else
const fjlt::Kernels* fjlt::neon_kernels() { return nullptr; }
#endif
