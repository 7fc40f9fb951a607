// A warp's state, and the view of it that one instruction gets.
#pragma once

#include <cmath>
#include <deque>
#include <functional>
#include <span>
#include <type_traits>
#include <vector>

#include "lanes.h"
#include "memory.h"

struct Step;
using Handler = std::function<void(Step&)>;

enum class Flow { kNext, kCollective, kBranch, kBarrier, kExit };

struct Instruction {
  Handler run;
  Flow flow = Flow::kNext;
  // Register numbers, destinations first. A literal is a register that never changes, and an
  // address is two operands: a base and an offset.
  std::span<const int> operands;
  int destinations;
  bool wide;             // whether the destination is a 64-bit register
  bool flushes = false;  // whether subnormal floats count as zero
  int guard;             // the predicate that selects the lanes, or kNone
  bool negated;
  int target;   // of a branch
  int latency;  // in cycles; 0 for a move, which the assembler usually removes
};

// A `cp.async` that has been issued, and has not yet landed in shared memory.
struct PendingCopy {
  Request request;
  Lanes<u8*> targets;
  u8 bytes[kLanes][kWidestAccess];
};

struct Warp {
  int index;
  // The halves of each register are kept apart, since most instructions use only the low one.
  std::vector<Lanes<u32>> low, high;
  std::vector<PendingCopy> uncommitted;
  std::deque<std::vector<PendingCopy>> committed;
};

template <class T>
using BitsOf = std::conditional_t<sizeof(T) == 2, u16, std::conditional_t<sizeof(T) == 4, u32, u64>>;

inline float flushed(float x) { return std::fabs(x) < 0x1p-126f ? std::copysign(0.0f, x) : x; }

struct Step {
  Warp& warp;
  const Instruction& instruction;
  Mask active;
  int at;
  GlobalMemory& global;
  SharedMemory& shared;

  int operand_count() const { return instruction.operands.size(); }

  template <class T>
  [[gnu::always_inline]] Lanes<T> read(int operand) const {
    const Lanes<u32>& low = warp.low[instruction.operands[operand]];
    const Lanes<u32>& high = warp.high[instruction.operands[operand]];
    Lanes<T> values;
    for (int lane = 0; lane < kLanes; ++lane) {
      if constexpr (sizeof(T) == 8)
        values[lane] = std::bit_cast<T>(u64{high[lane]} << 32 | low[lane]);
      else if constexpr (std::is_integral_v<T>)
        values[lane] = low[lane];
      else
        values[lane] = std::bit_cast<T>(static_cast<BitsOf<T>>(low[lane]));
    }
    if constexpr (std::is_same_v<T, float>)
      if (instruction.flushes)
        for (float& value : values) value = flushed(value);
    return values;
  }

  // An integer that is narrower than its register is extended according to its sign.
  template <class T>
  [[gnu::always_inline]] void write(int operand, Lanes<T> values) {
    if constexpr (std::is_same_v<T, float>)
      if (instruction.flushes)
        for (float& value : values) value = flushed(value);
    auto store = [&](Lanes<u32>& half, int shift) {
      for (u32 lane = 0; lane < kLanes; ++lane) {
        u64 bits;
        if constexpr (std::is_integral_v<T>)
          bits = values[lane];
        else
          bits = std::bit_cast<BitsOf<T>>(values[lane]);
        u32 keep = (active >> lane & 1) - 1;
        half[lane] = (half[lane] & keep) | (static_cast<u32>(bits >> shift) & ~keep);
      }
    };
    store(warp.low[instruction.operands[operand]], 0);
    if (sizeof(T) == 8 || instruction.wide) store(warp.high[instruction.operands[operand]], 32);
  }

  // The access that the address at this operand describes.
  Request request(int operand, int size, Action action) const {
    Request made{read<u64>(operand), active, size, action, at, warp.index};
    u64 offset = static_cast<s32>(warp.low[instruction.operands[operand + 1]][0]);
    for (u64& address : made.addresses) address += offset;
    return made;
  }
};
