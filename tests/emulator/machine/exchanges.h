// Instructions by which the lanes of a warp exchange values: shuffles, votes and reductions.
#pragma once

#include "opcode.h"
#include "transfers.h"

// The operands are the destination, the value, the lane or distance, a word that packs the bounds of
// a segment of the warp, and the mask. A lane whose source is out of its segment keeps its own value.
inline Handler decode_shuffle(Opcode& op) {
  op.require("b32");
  op.require_operands(5);
  std::string mode = op.take_any({"up", "down", "bfly", "idx"});
  if (mode.empty()) throw UnknownOpcode{};
  return [mode = mode[0]](Step& step) {
    Lanes<u32> values = step.read<u32>(1), given = step.read<u32>(2), bounds = step.read<u32>(3);
    Lanes<u32> results;
    for (int lane = 0; lane < kLanes; ++lane) {
      int b = given[lane] & 31, segment = bounds[lane] >> 8 & 31;
      int edge = (lane & segment) | (bounds[lane] & 31 & ~segment);
      int source = mode == 'u'   ? lane - b
                   : mode == 'd' ? lane + b
                   : mode == 'b' ? lane ^ b
                                 : (lane & segment) | (b & ~segment);
      bool inside = mode == 'u' ? source >= edge : source <= edge;
      results[lane] = values[inside ? source : lane];
    }
    step.write(0, results);
  };
}

// Each lane gets the combination of the values of the lanes in its mask.
template <class T>
Handler decode_reduction(Opcode& op) {
  op.require_operands(3);
  return [combine = take_combination<T>(op)](Step& step) {
    Lanes<T> values = step.read<T>(1), results{};
    Lanes<Mask> members = step.read<Mask>(2);
    for (Mask left = step.active; left;) {
      int first = std::countr_zero(left);
      Mask group = members[first] & step.active, own = Mask{1} << first;
      if (!(group & own)) throw Fault{"reduction whose mask omits its own lane", step.at};
      T total = values[first];
      for_each_lane(group & ~own, [&](int lane) { total = combine(total, values[lane]); });
      for_each_lane(group, [&](int lane) { results[lane] = total; });
      left &= ~group;
    }
    step.write(0, results);
  };
}

inline Mask lanes_where(const Lanes<u32>& predicate) {
  Mask mask = 0;
  for (u32 lane = 0; lane < kLanes; ++lane) mask |= (predicate[lane] & 1) << lane;
  return mask;
}

inline Handler decode_ballot(Opcode& op) {
  op.require("ballot");
  op.require("b32");
  return [](Step& step) {
    Lanes<u32> results = step.read<Mask>(2);
    Mask votes = lanes_where(step.read<u32>(1)) & step.active;
    for (u32& members : results) members &= votes;
    step.write(0, results);
  };
}

// Sets the predicate, which is the second destination, in one lane.
inline void elect(Step& step) {
  Lanes<u32> chosen{};
  chosen[std::countr_zero(step.active)] = 1;
  step.write(1, chosen);
}
