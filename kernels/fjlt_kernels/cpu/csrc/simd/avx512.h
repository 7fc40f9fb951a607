// The primitives that both AVX-512 paths share: all but the dot product.

#define FJLT_PERMUTES_PAIRS

FJLT_INLINE uint32_t lanes_set(Ints mask) { return _mm512_movepi32_mask((__m512i)mask); }
FJLT_INLINE Ints round_to_ints(Floats v) { return (Ints)_mm512_cvtps_epi32(v); }
FJLT_INLINE Ints widen_bytes(const uint8_t* from) { return (Ints)_mm512_cvtepu8_epi32(load_as<__m128i>(from)); }
FJLT_INLINE Ints widen_shorts(const uint16_t* from) { return (Ints)_mm512_cvtepu16_epi32(load_as<__m256i>(from)); }
FJLT_INLINE Vec<double> load_doubles(const float* from) { return _mm512_cvtps_pd(_mm256_loadu_ps(from)); }
FJLT_INLINE Floats gather(const float* from, Ints at) { return _mm512_i32gather_ps((__m512i)at, from, 4); }

FJLT_INLINE Bytes shuffle_bytes(const uint8_t* table, Bytes at) {
  return (Bytes)_mm512_shuffle_epi8(_mm512_broadcast_i32x4(load_as<__m128i>(table)), (__m512i)at);
}

FJLT_INLINE Bytes look_up_lanes(Bytes tables, Bytes at) {
  return (Bytes)_mm512_shuffle_epi8((__m512i)tables, (__m512i)at);
}

FJLT_INLINE Bytes pack_bytes(Ints a, Ints b, Ints c, Ints d) {
  const __m512i mixed =
      _mm512_packs_epi16(_mm512_packs_epi32((__m512i)a, (__m512i)b), _mm512_packs_epi32((__m512i)c, (__m512i)d));
  const Ints order = {0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
  return (Bytes)_mm512_permutexvar_epi32((__m512i)order, mixed);
}

#include "nibbles.h"
