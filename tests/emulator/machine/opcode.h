// An opcode such as `mul.wide.s32`, whose parts the decoders take one at a time.
//
// A part that no decoder takes makes the whole opcode unknown, so no modifier is silently ignored.
#pragma once

#include <algorithm>
#include <initializer_list>
#include <sstream>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include "warp.h"

struct UnknownOpcode {};

class Opcode {
 public:
  Opcode(const char* text, Instruction& instruction) : instruction(instruction) {
    std::istringstream stream(text);
    std::getline(stream, name, '.');
    for (std::string part; std::getline(stream, part, '.');) parts_.push_back(part);
  }

  // Takes the first part that is one of `choices`. The result is empty if there is none.
  std::string take_any(std::initializer_list<const char*> choices) {
    auto found = std::ranges::find_first_of(parts_, choices);
    if (found == parts_.end()) return "";
    std::string part = *found;
    parts_.erase(found);
    return part;
  }

  bool take(const char* part) { return !take_any({part}).empty(); }

  void require(const char* part) {
    if (!take(part)) throw UnknownOpcode{};
  }

  std::string take_next() {
    if (parts_.empty()) throw UnknownOpcode{};
    return take_any({parts_.front().c_str()});
  }

  std::string take_type() {
    return take_any({"pred", "b8", "b16", "b32", "b64", "u8", "u16", "u32", "u64", "s8", "s16", "s32", "s64", "f16",
                     "bf16", "f32", "f64", "f16x2", "bf16x2"});
  }

  void require_operands(size_t count) const {
    if (instruction.operands.size() != count) throw UnknownOpcode{};
  }

  bool exhausted() const { return parts_.empty(); }

  std::string name;
  Instruction& instruction;

 private:
  std::vector<std::string> parts_;
};

inline bool is_float(const std::string& type) { return type.find('f') != std::string::npos; }

// These call `make` with a value of the C++ type that stands for a PTX type. A predicate is a
// 32-bit word of which only the lowest bit counts.
template <class Make>
Handler with_integer(const std::string& type, Make make) {
  if (type == "u16" || type == "b16") return make(u16{});
  if (type == "u32" || type == "b32" || type == "pred") return make(u32{});
  if (type == "u64" || type == "b64") return make(u64{});
  if (type == "s16") return make(s16{});
  if (type == "s32") return make(s32{});
  if (type == "s64") return make(s64{});
  throw UnknownOpcode{};
}

template <class Make>
Handler with_integer_or_byte(const std::string& type, Make make) {
  if (type == "u8" || type == "b8") return make(u8{});
  if (type == "s8") return make(s8{});
  return with_integer(type, make);
}

template <class Make>
Handler with_float(const std::string& type, Make make) {
  if (type == "f16") return make(f16{});
  if (type == "bf16") return make(bf16{});
  if (type == "f32") return make(float{});
  if (type == "f64") return make(double{});
  throw UnknownOpcode{};
}

// The integer type of the same size, for instructions that only move bits.
inline std::string as_bits(const std::string& type) {
  if (!is_float(type)) return type;
  return type.ends_with("x2") ? "b32" : "b" + type.substr(type.size() - 2);
}

// An instruction that applies `function` to the operands of each lane separately.
template <class Result, class... Sources, class Function>
Handler lanewise(Opcode& opcode, Function function) {
  opcode.require_operands(1 + sizeof...(Sources));
  return [function](Step& step) {
    auto apply = [&](const Lanes<Sources>&... sources) {
      Lanes<Result> results;
      for (int lane = 0; lane < kLanes; ++lane) results[lane] = static_cast<Result>(function(sources[lane]...));
      step.write(0, results);
    };
    [&]<size_t... I>(std::index_sequence<I...>) {
      apply(step.read<Sources>(1 + I)...);
    }(std::index_sequence_for<Sources...>{});
  };
}
