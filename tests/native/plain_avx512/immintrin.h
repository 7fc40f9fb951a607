// Plain C++ in place of the AVX-512 intrinsics that the kernels use, and of the header that turns them on.
// With it, the 64-byte path compiles for any processor. See `plain_avx512.py`.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "simd/target.h"

#undef FJLT_IN_REGISTER
#define FJLT_IN_REGISTER "+m"
#undef FJLT_BEGIN_TARGET
#define FJLT_BEGIN_TARGET(set)
#undef FJLT_END_TARGET
#define FJLT_END_TARGET
#define __builtin_cpu_supports(feature) true

template <class T, int Bytes = 64>
struct Lanes {
  typedef T type __attribute__((vector_size(Bytes)));
};
using __m128i = Lanes<int64_t, 16>::type;
using __m256i = Lanes<int64_t, 32>::type;
using __m512i = Lanes<int64_t>::type;
using __m256 = Lanes<float, 32>::type;
using __m512 = Lanes<float>::type;
using __mmask16 = uint16_t;

template <class T, class V>
auto as(V v) {
  return (typename Lanes<T, sizeof v>::type)v;
}

// The vector whose lane i is lane(i).
template <class T, class Lane>
auto by_lane(Lane lane) {
  typename Lanes<T>::type made;
  for (int i = 0; i < int(64 / sizeof(T)); ++i) made[i] = lane(i);
  return made;
}

// Within each 16 bytes, the lanes of a and then those of b, saturated.
template <class From, class To>
__m512i packed(__m512i a, __m512i b) {
  constexpr int kEach = 16 / sizeof(From), kMost = (1 << (8 * sizeof(To) - 1)) - 1;
  return (__m512i)by_lane<To>([&](int i) {
    return std::clamp<int>(as<From>(i / kEach % 2 ? b : a)[i / (2 * kEach) * kEach + i % kEach], -kMost - 1, kMost);
  });
}

inline __m512i _mm512_packs_epi32(__m512i a, __m512i b) { return packed<int32_t, int16_t>(a, b); }
inline __m512i _mm512_packs_epi16(__m512i a, __m512i b) { return packed<int16_t, int8_t>(a, b); }
inline __m256 _mm256_loadu_ps(const float* from) {
  __m256 loaded;
  __builtin_memcpy(&loaded, from, sizeof loaded);
  return loaded;
}
inline auto _mm512_cvtps_pd(__m256 v) { return __builtin_convertvector(v, Lanes<double>::type); }
inline auto _mm512_cvtepu8_epi32(__m128i v) { return __builtin_convertvector(as<uint8_t>(v), Lanes<int32_t>::type); }
inline auto _mm512_cvtepu16_epi32(__m256i v) { return __builtin_convertvector(as<uint16_t>(v), Lanes<int32_t>::type); }
inline auto _mm512_cvtps_epi32(__m512 v) {
  return by_lane<int32_t>([&](int i) { return std::abs(v[i]) < 0x1p31f ? int32_t(std::lrintf(v[i])) : INT32_MIN; });
}
inline uint32_t _mm512_movepi32_mask(__m512i v) {
  uint32_t mask = 0;
  for (int i = 0; i < 16; ++i) mask |= uint32_t(as<int32_t>(v)[i] < 0) << i;
  return mask;
}
inline __m512 _mm512_i32gather_ps(__m512i at, const float* from, int) {
  return by_lane<float>([&](int i) { return from[as<int32_t>(at)[i]]; });
}
inline __m512i _mm512_broadcast_i32x4(__m128i v) {
  return by_lane<int64_t>([&](int i) { return v[i % 2]; });
}
inline auto _mm512_shuffle_epi8(__m512i table, __m512i at) {
  const auto entries = as<uint8_t>(table), places = as<uint8_t>(at);
  return by_lane<uint8_t>([&](int i) { return places[i] & 128 ? 0 : entries[i / 16 * 16 + places[i] % 16]; });
}
inline auto _mm512_permutexvar_epi32(__m512i at, __m512i v) {
  return by_lane<int32_t>([&](int i) { return as<int32_t>(v)[as<int32_t>(at)[i] & 15]; });
}
inline auto _mm512_mask2_permutex2var_ps(__m512 a, __m512i at, __mmask16 mask, __m512 b) {
  return by_lane<int32_t>([&](int i) {
    const int32_t place = as<int32_t>(at)[i];
    return mask >> i & 1 ? as<int32_t>(place & 16 ? b : a)[place & 15] : place;
  });
}
inline auto _mm512_dpbusd_epi32(__m512i sums, __m512i a, __m512i b) {
  auto total = as<int32_t>(sums);
  for (int byte = 0; byte < 4; ++byte)
    total += (as<int32_t>(a) >> 8 * byte & 255) * (as<int32_t>(as<uint32_t>(b) << (24 - 8 * byte)) >> 24);
  return total;
}
