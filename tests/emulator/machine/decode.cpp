#include "decode.h"

#include "exchanges.h"
#include "floats.h"
#include "integers.h"
#include "matrices.h"
#include "opcode.h"
#include "transfers.h"

namespace {

void nothing(Step&) {}

// Instructions that every lane of a warp must reach together.
Handler decode_collective(Opcode& op) {
  const std::string& name = op.name;
  op.instruction.flow = Flow::kCollective;
  op.take("aligned");
  if (name == "shfl") return decode_shuffle(op);
  if (name == "vote") return decode_ballot(op);
  if (name == "elect") return elect;
  if (name == "redux") return with_integer(op.take_type(), [&]<class T>(T) { return decode_reduction<T>(op); });
  if (name == "ldmatrix" || name == "stmatrix") return decode_tile_transfer(op);
  if (name == "mma") return decode_warp_product(op);
  if (name == "wgmma") {
    if (op.take("mma_async")) return decode_warp_group_product(op);
    op.take_any({"fence", "commit_group", "wait_group"});
    return nothing;
  }
  if (name == "bar" || name == "barrier") {
    if (!op.take("warp")) op.instruction.flow = Flow::kBarrier;
    op.require_operands(1);  // A barrier for only some of the threads has a second operand.
    return nothing;
  }
  throw UnknownOpcode{};
}

Handler decode_handler(Opcode& op) {
  const std::string& name = op.name;
  if (op.take("sync")) return decode_collective(op);
  if (name == "bra" || name == "ret" || name == "exit") {
    op.take("uni");
    op.instruction.flow = name == "bra" ? Flow::kBranch : Flow::kExit;
    return nothing;
  }
  if (name == "fence") {  // Every write is visible at once here.
    op.require("proxy");
    op.require("async");
    op.take("shared::cta");
    return nothing;
  }
  if (name == "cp") return decode_copy(op);
  if (name == "cvt") return decode_conversion(op);
  if (name == "mov" && op.instruction.operands.size() > 2) return decode_packing(op);
  if (op.take("s16x2")) return decode_pair<s16>(op);
  if (op.take("u16x2")) return decode_pair<u16>(op);

  std::string type = op.take_type();
  if (name == "ld") return with_integer_or_byte(as_bits(type), [&]<class T>(T) { return decode_load<T>(op); });
  if (name == "st") return with_integer_or_byte(as_bits(type), [&]<class T>(T) { return decode_store<T>(op); });
  if (name == "atom" || name == "red") {
    if (type == "f32") return decode_atomic<float>(op);
    return with_integer(type, [&]<class T>(T) { return decode_atomic<T>(op); });
  }
  if (name == "mov" || name == "selp") type = as_bits(type);
  if (is_float(type)) return with_float(type, [&]<class T>(T) { return decode_float<T>(op); });
  return with_integer(type, [&]<class T>(T) { return decode_integer<T>(op); });
}

}  // namespace

bool decode(const char* opcode, Instruction& instruction) {
  Opcode op(opcode, instruction);
  try {
    instruction.run = decode_handler(op);
  } catch (UnknownOpcode) {
    return false;
  }
  return op.exhausted();
}
