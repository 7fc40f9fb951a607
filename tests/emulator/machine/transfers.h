// Loads, stores, atomics and asynchronous copies.
#pragma once

#include <cstring>

#include "opcode.h"

// Takes the state space from an opcode, and says whether it is shared memory or global memory.
inline bool take_space(Opcode& op) {
  std::string space = op.take_any({"global", "shared", "shared::cta"});
  if (space.empty()) throw UnknownOpcode{};
  // Hints for the caches and the scope of an atomic change no result here.
  while (
      !op.take_any({"nc", "ca", "cg", "volatile", "relaxed", "acquire", "release", "acq_rel", "gpu", "cta", "v2", "v4"})
           .empty());
  return space != "global";
}

inline Lanes<u8*> access(Step& step, bool shared, const Request& request) {
  return shared ? step.shared.access(request) : step.global.access(request);
}

// The operands are the destinations and then the address.
template <class T>
Handler decode_load(Opcode& op) {
  if (op.take("param") || op.take("param::entry")) return lanewise<T, T, u32>(op, [](T value, u32) { return value; });
  return [shared = take_space(op), count = op.instruction.destinations](Step& step) {
    Lanes<u8*> pointers = access(step, shared, step.request(count, count * sizeof(T), Action::kRead));
    for (int i = 0; i < count; ++i) {
      Lanes<T> values{};
      for_each_lane(step.active, [&](int lane) { values[lane] = reinterpret_cast<T*>(pointers[lane])[i]; });
      step.write(i, values);
    }
  };
}

inline void store(Step& step, bool shared, Request request, const u8* bytes) {
  request.stored = bytes;
  Lanes<u8*> pointers = access(step, shared, request);
  for_each_lane(request.active,
                [&](int lane) { std::memcpy(pointers[lane], bytes + lane * kWidestAccess, request.size); });
}

// The operands are the address and then the values.
template <class T>
Handler decode_store(Opcode& op) {
  int count = op.instruction.operands.size() - 2;
  if (count * sizeof(T) > kWidestAccess) throw UnknownOpcode{};
  return [shared = take_space(op), count](Step& step) {
    T packed[kLanes][kWidestAccess / sizeof(T)];
    for (int i = 0; i < count; ++i) {
      Lanes<T> values = step.read<T>(2 + i);
      for (int lane = 0; lane < kLanes; ++lane) packed[lane][i] = values[lane];
    }
    store(step, shared, step.request(0, count * sizeof(T), Action::kWrite), reinterpret_cast<u8*>(packed));
  };
}

// The operation of an atomic, or of a reduction across a warp.
template <class T>
auto take_combination(Opcode& op) -> T (*)(T, T) {
  if (op.take("add")) return [](T a, T b) -> T { return a + b; };
  if (op.take("min")) return [](T a, T b) { return std::min(a, b); };
  if (op.take("max")) return [](T a, T b) { return std::max(a, b); };
  if (op.take("exch")) return [](T, T b) { return b; };
  if constexpr (std::is_integral_v<T>) {
    if (op.take("and")) return [](T a, T b) -> T { return a & b; };
    if (op.take("or")) return [](T a, T b) -> T { return a | b; };
    if (op.take("xor")) return [](T a, T b) -> T { return a ^ b; };
  }
  throw UnknownOpcode{};
}

// `atom` returns the old value, and `red` does not.
template <class T>
Handler decode_atomic(Opcode& op) {
  int returns = op.instruction.destinations;
  op.require_operands(returns + 3);
  return [shared = take_space(op), combine = take_combination<T>(op), returns](Step& step) {
    Lanes<u8*> pointers = access(step, shared, step.request(returns, sizeof(T), Action::kAtomic));
    Lanes<T> given = step.read<T>(returns + 2), before{};
    // A GPU promises no order among the lanes, so they do not go in the order that one expects.
    for (int lane = kLanes - 1; lane >= 0; --lane) {
      if (!(step.active >> lane & 1)) continue;
      T& stored = *reinterpret_cast<T*>(pointers[lane]);
      before[lane] = std::exchange(stored, combine(stored, given[lane]));
    }
    if (returns) step.write(0, before);
  };
}

// The operands are the target, the source, the size, and perhaps the number of bytes to read, after
// which the copy is filled with zeros. The target holds poison until the copy is waited for.
inline void start_copy(Step& step) {
  int size = step.read<u32>(4)[0];
  if (size > kWidestAccess) throw Fault{"copy of more than 16 bytes", step.at};
  Lanes<u32> present = step.read<u32>(step.operand_count() - 1);
  Request source = step.request(2, size, Action::kRead);
  for_each_lane(step.active, [&](int lane) { source.active &= ~(Mask{!present[lane]} << lane); });
  Lanes<u8*> sources = step.global.access(source);

  PendingCopy& copy = step.warp.uncommitted.emplace_back();
  copy.request = step.request(0, size, Action::kWrite);
  copy.targets = step.shared.access(copy.request);
  for_each_lane(source.active,
                [&](int lane) { std::memcpy(copy.bytes[lane], sources[lane], std::min<u32>(present[lane], size)); });
  for_each_lane(step.active, [&](int lane) { std::memset(copy.targets[lane], kPoison, size); });
}

inline void commit_copies(Step& step) { step.warp.committed.push_back(std::exchange(step.warp.uncommitted, {})); }

// Lands all but the given number of the latest groups of copies.
inline void wait_for_copies(Step& step) {
  auto& groups = step.warp.committed;
  for (u32 left = step.read<u32>(0)[0]; groups.size() > left; groups.pop_front())
    for (const PendingCopy& copy : groups.front())
      for_each_lane(copy.request.active, [&](int lane) {
        step.shared.record(copy.request, copy.targets[lane], false);
        std::memcpy(copy.targets[lane], copy.bytes[lane], copy.request.size);
      });
}

inline Handler decode_copy(Opcode& op) {
  op.require("async");
  if (op.take("commit_group")) return commit_copies;
  if (op.take("wait_group")) return wait_for_copies;
  if (!take_space(op) || take_space(op)) throw UnknownOpcode{};
  return start_copy;
}
