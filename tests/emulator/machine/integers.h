// Integer arithmetic, logic and comparison. Sums and products wrap, as the build's -fwrapv allows.
#pragma once

#include <bit>
#include <type_traits>

#include "opcode.h"

template <class T>
constexpr u32 kBits = 8 * sizeof(T);

template <class T>
using Doubled =
    std::conditional_t<sizeof(T) == 2, std::conditional_t<std::is_signed_v<T>, s32, u32>,
                       std::conditional_t<sizeof(T) == 4, std::conditional_t<std::is_signed_v<T>, s64, u64>,
                                          std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>>>;

// `mul` and `mad` keep the low half, the high half or all of a product.
template <class T>
Handler decode_product(Opcode& op) {
  auto finish = [&]<class Result>(Result, auto product) {
    if (op.name == "mul") return lanewise<Result, T, T>(op, product);
    return lanewise<Result, T, T, Result>(op, [=](T a, T b, Result c) { return product(a, b) + c; });
  };
  auto whole = [](T a, T b) { return Doubled<T>(a) * b; };
  if (op.take("lo")) return finish(T{}, [](T a, T b) { return a * b; });
  if (op.take("hi")) return finish(T{}, [=](T a, T b) { return whole(a, b) >> kBits<T>; });
  if constexpr (sizeof(T) < 8)
    if (op.take("wide")) return finish(Doubled<T>{}, whole);
  throw UnknownOpcode{};
}

template <class T>
T field_mask(u32 length) {
  return length >= kBits<T> ? ~T{0} : (T{1} << length) - 1;
}

template <class T>
T extract_field(T value, u32 start, u32 length) {
  using Unsigned = std::make_unsigned_t<T>;
  start = std::min(start & 255, kBits<T>);
  u32 end = std::min(start + (length & 255), kBits<T>);
  Unsigned mask = field_mask<Unsigned>(end - start);
  Unsigned field = start < kBits<T> ? Unsigned(value) >> start & mask : 0;
  bool negative = std::is_signed_v<T> && (length & 255) && (value >> (end - 1) & 1);
  return negative ? field | ~mask : field;
}

template <class T>
T insert_field(T field, T into, u32 start, u32 length) {
  if ((start &= 255) >= kBits<T>) return into;
  T mask = field_mask<T>(length & 255) << start;
  return (into & ~mask) | (field << start & mask);
}

// Each hexadecimal digit of `selectors` picks one of eight bytes, or that byte's sign.
inline u32 permute_bytes(u32 a, u32 b, u32 selectors) {
  u32 result = 0;
#pragma GCC unroll 4
  for (int i = 0; i < 4; ++i) {
    u32 selector = selectors >> 4 * i;
    u32 byte = (selector & 4 ? b : a) >> 8 * (selector & 3) & 255;
    result |= (selector & 8 ? (byte >> 7) * 255 : byte) << 8 * i;
  }
  return result;
}

inline u32 truth_table(u32 a, u32 b, u32 c, u32 table) {
  u32 result = 0;
  for (int row = 0; row < 8; ++row)
    if (table >> row & 1) result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
  return result;
}

inline Handler decode_funnel_shift(Opcode& op) {
  bool left = op.take_any({"l", "r"}) == "l";
  bool wraps = op.take_any({"wrap", "clamp"}) == "wrap";
  return lanewise<u32, u32, u32, u32>(op, [=](u32 low, u32 high, u32 by) {
    by = wraps ? by & 31 : std::min(by, 32u);
    return (u64{high} << 32 | low) >> (left ? 32 - by : by);
  });
}

// `dp4a` adds four products of bytes to a sum, and `dp2a` two products of a 16-bit half and a byte.
inline Handler decode_dot_product(Opcode& op, bool a_signed) {
  bool b_signed = op.take_type() == "s32";
  int terms = op.name == "dp4a" ? 4 : 2;
  int first = terms == 2 && op.take_any({"lo", "hi"}) == "hi" ? 2 : 0;
  return lanewise<u32, u32, u32, u32>(op, [=](u32 a, u32 b, u32 sum) {
    auto part = [](u32 word, int index, int width, bool is_signed) -> u32 {
      return is_signed ? extract_field<s32>(word, index * width, width)
                       : extract_field<u32>(word, index * width, width);
    };
    for (int i = 0; i < terms; ++i) sum += part(a, i, 32 / terms, a_signed) * part(b, first + i, 8, b_signed);
    return sum;
  });
}

// The comparisons that integers and floats share. Each is false if an operand is a NaN.
template <class T>
Handler decode_comparison(Opcode& op) {
  auto test = [&](auto holds) { return lanewise<u32, T, T>(op, holds); };
  if (op.take("eq")) return test([](T a, T b) { return a == b; });
  if (op.take("ne")) return test([](T a, T b) { return a < b || a > b; });
  if (op.take("lt") || op.take("lo")) return test([](T a, T b) { return a < b; });
  if (op.take("le") || op.take("ls")) return test([](T a, T b) { return a <= b; });
  if (op.take("gt") || op.take("hi")) return test([](T a, T b) { return a > b; });
  if (op.take("ge") || op.take("hs")) return test([](T a, T b) { return a >= b; });
  throw UnknownOpcode{};
}

template <class T>
Handler decode_integer(Opcode& op) {
  const std::string& name = op.name;
  auto unary = [&](auto function) { return lanewise<T, T>(op, function); };
  auto binary = [&](auto function) { return lanewise<T, T, T>(op, function); };
  using Unsigned = std::make_unsigned_t<T>;

  if (name == "mov") return unary([](T a) { return a; });
  if (name == "add") return binary([](T a, T b) { return a + b; });
  if (name == "sub") return binary([](T a, T b) { return a - b; });
  if (name == "mul" || name == "mad") return decode_product<T>(op);
  // A GPU does not trap on a division by zero, or on one that overflows.
  if (name == "div") return binary([](T a, T b) { return b ? T(Doubled<T>(a) / b) : T(-1); });
  if (name == "rem") return binary([](T a, T b) { return b ? T(Doubled<T>(a) % b) : a; });
  if (name == "neg") return unary([](T a) { return -a; });
  if (name == "abs") return unary([](T a) { return a < 0 ? -a : a; });
  if (name == "min" && op.take("relu")) return binary([](T a, T b) { return std::max(T{0}, std::min(a, b)); });
  if (name == "min") return binary([](T a, T b) { return std::min(a, b); });
  if (name == "max") return binary([](T a, T b) { return std::max(a, b); });
  if (name == "and") return binary([](T a, T b) { return a & b; });
  if (name == "or") return binary([](T a, T b) { return a | b; });
  if (name == "xor") return binary([](T a, T b) { return a ^ b; });
  if (name == "not") return unary([](T a) { return ~a; });
  if (name == "shl") return lanewise<T, T, u32>(op, [](T a, u32 by) { return by < kBits<T> ? a << by : 0; });
  if (name == "shr") return lanewise<T, T, u32>(op, [](T a, u32 by) { return by < kBits<T> ? a >> by : -T(a < 0); });
  if (name == "popc") return lanewise<u32, Unsigned>(op, std::popcount<Unsigned>);
  if (name == "clz") return lanewise<u32, Unsigned>(op, std::countl_zero<Unsigned>);
  if (name == "bfe") return lanewise<T, T, u32, u32>(op, [](auto... all) { return extract_field<T>(all...); });
  if (name == "bfi") return lanewise<T, T, T, u32, u32>(op, insert_field<Unsigned>);
  if (name == "setp") return decode_comparison<T>(op);
  if (name == "selp") return lanewise<T, T, T, u32>(op, [](T a, T b, u32 choice) { return choice & 1 ? a : b; });
  if constexpr (sizeof(T) == 4) {
    if (name == "prmt") return lanewise<u32, u32, u32, u32>(op, [](auto... all) { return permute_bytes(all...); });
    if (name == "lop3") return lanewise<u32, u32, u32, u32, u32>(op, truth_table);
    if (name == "shf") return decode_funnel_shift(op);
    if (name == "dp4a" || name == "dp2a") return decode_dot_product(op, std::is_signed_v<T>);
  }
  throw UnknownOpcode{};
}

// sm_90's arithmetic on the two 16-bit halves of a register.
template <class Half>
Handler decode_pair(Opcode& op) {
  auto on_halves = [&](auto function) {
    return lanewise<u32, u32, u32>(op, [=](u32 a, u32 b) {
      return u32{u16(function(Half(a >> 16), Half(b >> 16)))} << 16 | u16(function(Half(a), Half(b)));
    });
  };
  if (op.name == "add") return on_halves([](Half a, Half b) { return a + b; });
  if (op.name == "min") return on_halves([](Half a, Half b) { return std::min(a, b); });
  if (op.name == "max") return on_halves([](Half a, Half b) { return std::max(a, b); });
  throw UnknownOpcode{};
}

// A `mov` that joins several registers into one, or splits one into several.
inline Handler decode_packing(Opcode& op) {
  int parts = op.instruction.operands.size() - 1;
  int width = (op.take_type() == "b64" ? 64 : 32) / parts;
  u64 mask = field_mask<u64>(width);
  if (op.instruction.destinations > 1)
    return [=](Step& step) {
      Lanes<u64> whole = step.read<u64>(parts);
      for (int i = 0; i < parts; ++i) {
        Lanes<u32> part;
        for (int lane = 0; lane < kLanes; ++lane) part[lane] = whole[lane] >> i * width & mask;
        step.write(i, part);
      }
    };
  return [=](Step& step) {
    Lanes<u64> whole{};
    for (int i = 0; i < parts; ++i) {
      Lanes<u32> part = step.read<u32>(1 + i);
      for (int lane = 0; lane < kLanes; ++lane) whole[lane] |= (part[lane] & mask) << i * width;
    }
    step.write(0, whole);
  };
}
