// Floating-point arithmetic, and conversions between all types.
#pragma once

#include <cmath>
#include <limits>

#include "integers.h"
#include "opcode.h"

// The type in which arithmetic on a T is done, before it is rounded back to T.
template <class T>
using Computed = std::conditional_t<sizeof(T) == 8, double, float>;

// The hardware's quick division, roots and exponentials are off by up to two units in the last
// place. These are too, unless the result is exact, so a kernel cannot rely on correct rounding.
inline float approximately(double exact) {
  float rounded = exact;
  if (rounded == exact || !std::isnormal(rounded) || !std::isnormal(2 * rounded)) return rounded;
  u32 bits = std::bit_cast<u32>(rounded);
  return std::bit_cast<float>(bits + bits % 3 - 1);
}

// Unlike std::fmin, these take -0 to be less than +0.
template <class T>
T lesser(T a, T b) {
  return a < b || b != b || (a == b && std::signbit(a)) ? a : b;
}

template <class T>
T greater(T a, T b) {
  return -lesser(-a, -b);
}

template <class T>
Handler decode_extremum(Opcode& op) {
  using C = Computed<T>;
  bool keeps_nan = op.take("NaN"), least = op.name == "min";
  return lanewise<T, T, T>(op, [=](C a, C b) {
    if (keeps_nan && (a != a || b != b)) return std::numeric_limits<C>::quiet_NaN();
    return least ? lesser(a, b) : greater(a, b);
  });
}

template <class T>
Handler decode_float_comparison(Opcode& op) {
  auto test = [&](auto holds) { return lanewise<u32, T, T>(op, holds); };
  if (op.take("equ")) return test([](T a, T b) { return !(a < b || a > b); });
  if (op.take("neu")) return test([](T a, T b) { return a != b; });
  if (op.take("ltu")) return test([](T a, T b) { return !(a >= b); });
  if (op.take("leu")) return test([](T a, T b) { return !(a > b); });
  if (op.take("gtu")) return test([](T a, T b) { return !(a <= b); });
  if (op.take("geu")) return test([](T a, T b) { return !(a < b); });
  if (op.take("num")) return test([](T a, T b) { return a == a && b == b; });
  if (op.take("nan")) return test([](T a, T b) { return a != a || b != b; });
  return decode_comparison<T>(op);
}

inline Handler decode_approximation(Opcode& op) {
  auto unary = [&](auto exact) {
    return lanewise<float, float>(op, [=](double a) { return approximately(exact(a)); });
  };
  if (op.name == "div")
    return lanewise<float, float, float>(op, [](double a, double b) { return approximately(a / b); });
  if (op.name == "rcp") return unary([](double a) { return 1 / a; });
  if (op.name == "sqrt") return unary([](double a) { return std::sqrt(a); });
  if (op.name == "rsqrt") return unary([](double a) { return 1 / std::sqrt(a); });
  if (op.name == "ex2") return unary([](double a) { return std::exp2(a); });
  if (op.name == "lg2") return unary([](double a) { return std::log2(a); });
  throw UnknownOpcode{};
}

// Arithmetic on float32 gives one NaN, whichever it was given.
template <class T>
T canonical(T x) {
  return sizeof(T) == 4 && x != x ? std::numeric_limits<T>::quiet_NaN() : x;
}

template <class T>
Handler decode_float(Opcode& op) {
  using C = Computed<T>;
  const std::string& name = op.name;
  auto unary = [&](auto function) { return lanewise<T, T>(op, function); };
  auto binary = [&](auto function) { return lanewise<T, T, T>(op, function); };
  op.instruction.flushes = sizeof(T) == 4 && op.take("ftz");
  op.take("rn");

  if (sizeof(T) == 4 && (op.take("approx") || op.take("full"))) return decode_approximation(op);
  if (name == "add") return binary([](C a, C b) { return canonical(a + b); });
  if (name == "sub") return binary([](C a, C b) { return canonical(a - b); });
  if (name == "mul") return binary([](C a, C b) { return canonical(a * b); });
  if (name == "div") return binary([](C a, C b) { return a / b; });
  if (name == "fma") return lanewise<T, T, T, T>(op, [](C a, C b, C c) { return canonical(std::fma(a, b, c)); });
  if (name == "rcp") return unary([](C a) { return 1 / a; });
  if (name == "sqrt") return unary([](C a) { return std::sqrt(a); });
  if (name == "neg") return unary([](C a) { return -a; });
  if (name == "abs") return unary([](C a) { return std::fabs(a); });
  if (name == "copysign") return binary([](C sign, C a) { return std::copysign(a, sign); });
  if (name == "min" || name == "max") return decode_extremum<T>(op);
  if (name == "setp") return decode_float_comparison<T>(op);
  throw UnknownOpcode{};
}

// A float that does not fit an integer type becomes the nearest value that does, and a NaN becomes 0.
template <class To>
To saturated(double x) {
  using Limits = std::numeric_limits<To>;
  return x != x ? 0 : x <= Limits::min() ? Limits::min() : x >= Limits::max() ? Limits::max() : To(x);
}

template <class To, class From>
Handler decode_conversion_of_float(Opcode& op) {
  op.instruction.flushes = op.take("ftz");
  std::string rounding = op.take_any({"rzi", "rmi", "rpi", "rni"});
  if (rounding.empty()) {
    if constexpr (std::is_integral_v<To>) throw UnknownOpcode{};
    return lanewise<To, From>(op, [](Computed<From> a) { return a; });
  }
  return lanewise<To, From>(op, [mode = rounding[1]](Computed<From> a) {
    auto whole = mode == 'z'   ? std::trunc(a)
                 : mode == 'm' ? std::floor(a)
                 : mode == 'p' ? std::ceil(a)
                               : std::nearbyint(a);
    if constexpr (std::is_integral_v<To>)
      return saturated<To>(whole);
    else
      return whole;
  });
}

template <class Half>
Handler decode_conversion_of_pair(Opcode& op) {
  op.require("f32");
  return lanewise<u32, float, float>(op, [](float high, float low) {
    return u32{std::bit_cast<u16>(Half(high))} << 16 | std::bit_cast<u16>(Half(low));
  });
}

inline Handler decode_conversion(Opcode& op) {
  op.take("rn");
  std::string to = op.take_type();
  if (to == "f16x2") return decode_conversion_of_pair<f16>(op);
  if (to == "bf16x2") return decode_conversion_of_pair<bf16>(op);
  std::string from = op.take_type();
  auto convert = [&]<class To>(To) {
    if (is_float(from))
      return with_float(from, [&]<class From>(From) { return decode_conversion_of_float<To, From>(op); });
    return with_integer_or_byte(from,
                                [&]<class From>(From) { return lanewise<To, From>(op, [](From a) { return a; }); });
  };
  return is_float(to) ? with_float(to, convert) : with_integer_or_byte(to, convert);
}
