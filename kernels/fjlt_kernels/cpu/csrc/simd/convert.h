// Reading stored numbers of any type as floats.
#pragma once

#include "vectors.h"

template <class From>
FJLT_INLINE Floats load_floats(const From* from) {
  if constexpr (std::is_same_v<From, float>) {
    return load(from);
  } else if constexpr (std::is_same_v<From, uint8_t>) {
    return __builtin_convertvector(widen_bytes(from), Floats);
  } else if constexpr (std::is_same_v<From, int8_t>) {
    return __builtin_convertvector((widen_bytes(reinterpret_cast<const uint8_t*>(from)) ^ 128) - 128, Floats);
  } else {
    const auto bits = (Vec<uint32_t>)widen_shorts(reinterpret_cast<const uint16_t*>(from));
    if constexpr (std::is_same_v<From, BFloat16>) return (Floats)(bits << 16);
    // Moving the exponent's bias from 15 to 127 is an integer addition, except for subnormals
    // (scaled as integers) and for infinity and NaN (whose exponent must become all ones).
    const auto size = (Ints)(bits & 0x7fff);
    const Ints normal = (size << 13) + (size >= 0x7c00 ? splat(224 << 23) : splat(112 << 23));
    const Floats tiny = __builtin_convertvector(size, Floats) * 0x1p-24f;
    return (Floats)((size < 0x400 ? (Ints)tiny : normal) | (Ints)((bits & 0x8000) << 16));
  }
}

template <class From>
void to_floats(const From* from, int64_t count, float* to) {
  int64_t i = 0;
  for (; i + kFloats <= count; i += kFloats) store(to + i, load_floats(from + i));
  if (i == count) return;
  From rest[kFloats] = {};
  std::copy(from + i, from + count, rest);
  store_some(to + i, load_floats(rest), count - i);
}

// Elements [first, first + count) of `data` as T: in place if they are T already, else in `room`.
template <class T>
FJLT_INLINE const T* read(Numbers data, int64_t first, int64_t count, T* room) {
  if constexpr (std::is_same_v<T, float>) {
    if (data.type == Type::f16) to_floats(static_cast<const Float16*>(data.start) + first, count, room);
    if (data.type == Type::bf16) to_floats(static_cast<const BFloat16*>(data.start) + first, count, room);
    if (data.type == Type::u8) to_floats(static_cast<const uint8_t*>(data.start) + first, count, room);
    if (data.type == Type::i8) to_floats(static_cast<const int8_t*>(data.start) + first, count, room);
    if (data.type != Type::f32) return room;
  }
  return static_cast<const T*>(data.start) + first;
}
