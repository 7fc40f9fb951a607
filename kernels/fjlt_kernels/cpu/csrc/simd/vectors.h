// Vector types of kBytes bytes, and the operations that the compiler can lower for any target.
// Like every kernel header, this is included once for each instruction set, inside its namespace.
#pragma once

template <class T, int Bytes = kBytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class T, int Bytes = kBytes>
using Vec = typename VectorOf<T, Bytes>::type;
template <class T>
constexpr int kLanes = kBytes / sizeof(T);
template <class T>
using BitsOf = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;

using Floats = Vec<float>;
using Ints = Vec<int32_t>;
using Bytes = Vec<uint8_t>;
using Shorts = Vec<uint16_t>;
constexpr int kFloats = kLanes<float>;

template <class V>
FJLT_INLINE V load_as(const void* from) {
  V v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}
template <class T>
FJLT_INLINE Vec<T> load(const T* from) {
  return load_as<Vec<T>>(from);
}
template <class V>
FJLT_INLINE void store(void* to, V v) {
  __builtin_memcpy(to, &v, sizeof v);
}

template <class T, size_t... I>
FJLT_INLINE Vec<T> splat(T value, std::index_sequence<I...>) {
  return Vec<T>{((void)I, value)...};
}
template <class T>
FJLT_INLINE Vec<T> splat(T value) {
  return splat(value, std::make_index_sequence<kLanes<T>>{});
}

template <class T, size_t... I>
FJLT_INLINE Vec<T> lane_numbers(std::index_sequence<I...>) {
  return Vec<T>{T(I)...};
}
template <class T>
FJLT_INLINE Vec<T> lane_numbers() {
  return lane_numbers<T>(std::make_index_sequence<kLanes<T>>{});
}

// Lane i of the result is lane Pick::at(i) of a followed by b.
template <class Pick, class V, size_t... I>
FJLT_INLINE V shuffle(V a, V b, std::index_sequence<I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick::at(I, sizeof...(I))...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pick::at(I, sizeof...(I))...});
#endif
}
template <class Pick, class V>
FJLT_INLINE V shuffle(V a, V b) {
  return shuffle<Pick>(a, b, std::make_index_sequence<sizeof(V) / sizeof(a[0])>{});
}

template <int H>
struct Partner {
  static constexpr int at(int i, int) { return i ^ H; }
};
template <int H>
struct LowBlocks {
  static constexpr int at(int i, int n) { return i & H ? n + i - H : i; }
};
template <int H>
struct HighBlocks {
  static constexpr int at(int i, int n) { return i & H ? n + i : i + H; }
};

// Adds up the lanes that agree modulo Keep.
template <int Keep, class V, int H = sizeof(V) / sizeof(V{}[0]) / 2>
FJLT_INLINE V fold(V v) {
  if constexpr (H < Keep)
    return v;
  else
    return fold<Keep, V, H / 2>(v + shuffle<Partner<H>>(v, v));
}
template <class V>
FJLT_INLINE auto sum(V v) {
  return fold<1>(v)[0];
}

template <class V>
FJLT_INLINE V lesser(V a, V b) {
  return a < b ? a : b;
}
template <class V>
FJLT_INLINE V greater(V a, V b) {
  return a > b ? a : b;
}

FJLT_INLINE float largest(Floats v) {
  float most = v[0];
  FJLT_UNROLL for (int i = 1; i < kFloats; ++i) most = greater(v[i], most);
  return most;
}

template <class T, int H = kLanes<T> / 2>
FJLT_INLINE void transpose(Vec<T>* rows) {
  FJLT_UNROLL for (int i = 0; i < kLanes<T>; ++i) {
    if (i & H) continue;
    const Vec<T> a = rows[i], b = rows[i + H];
    rows[i] = shuffle<LowBlocks<H>>(a, b);
    rows[i + H] = shuffle<HighBlocks<H>>(a, b);
  }
  if constexpr (H > 1) transpose<T, H / 2>(rows);
}

// The first `count` elements at `from`, then zeros.
template <class T>
FJLT_INLINE Vec<T> load_some(const T* from, int64_t count) {
  if (__builtin_expect(count >= kLanes<T>, 1)) return load(from);
  T part[kLanes<T>] = {};
  for (int64_t i = 0; i < count; ++i) part[i] = from[i];
  return load(part);
}
template <class T>
FJLT_INLINE void store_some(T* to, Vec<T> v, int64_t count) {
  if (__builtin_expect(count >= kLanes<T>, 1)) return store(to, v);
  T part[kLanes<T>];
  store(part, v);
  for (int64_t i = 0; i < count; ++i) to[i] = part[i];
}

FJLT_INLINE void prefetch(const void* start, int64_t bytes) {
  for (int64_t at = 0; at < bytes; at += 64) __builtin_prefetch(static_cast<const char*>(start) + at, 0, 2);
}

// Calls body(constant n), for 1 <= n <= Most, so that loops over n unroll into registers.
template <int Most, class Body>
FJLT_INLINE void with_constant(int n, Body body) {
  if (n == Most) return body(std::integral_constant<int, Most>{});
  if constexpr (Most > 1) with_constant<Most - 1>(n, body);
}
