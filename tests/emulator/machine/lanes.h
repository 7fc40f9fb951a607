// The values that the 32 lanes of a warp hold, and the types that they may have.
#pragma once

#include <array>
#include <bit>
#include <cstdint>

using u8 = std::uint8_t;
using u16 = std::uint16_t;
using u32 = std::uint32_t;
using u64 = std::uint64_t;
using s8 = std::int8_t;
using s16 = std::int16_t;
using s32 = std::int32_t;
using s64 = std::int64_t;
using f16 = _Float16;

struct bf16 {
  u16 bits;

  bf16() = default;
  // Rounds to the nearest value, and ties to the even one.
  explicit bf16(float x) {
    u32 all = std::bit_cast<u32>(x);
    bits = x != x ? 0x7FFF : (all + 0x7FFF + (all >> 16 & 1)) >> 16;
  }
  operator float() const { return std::bit_cast<float>(u32{bits} << 16); }
};

constexpr int kLanes = 32;

template <class T>
using Lanes = std::array<T, kLanes>;

// One bit for each lane that takes part in an instruction.
using Mask = u32;
constexpr Mask kAllLanes = ~0u;

template <class Visit>
void for_each_lane(Mask mask, Visit visit) {
  for (; mask; mask &= mask - 1) visit(std::countr_zero(mask));
}
