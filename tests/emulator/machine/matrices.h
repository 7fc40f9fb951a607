// Tensor-core products of 8-bit integers and of halves, and the instructions that load and store their tiles.
//
// A register of a warp holds a tile of 8 rows by 16 bytes: lane 4r + c has the c-th word of row r.
#pragma once

#include <cstring>

#include "opcode.h"
#include "transfers.h"

constexpr int kTileRows = 8, kTileRowBytes = 16;

// Transposes a tile as 8 by 8 numbers of 16 bits.
inline Lanes<u32> transposed(const Lanes<u32>& tile) {
  auto numbers = std::bit_cast<std::array<u16, kTileRows * kTileRows>>(tile);
  for (int row = 0; row < kTileRows; ++row)
    for (int column = 0; column < row; ++column)
      std::swap(numbers[row * kTileRows + column], numbers[column * kTileRows + row]);
  return std::bit_cast<Lanes<u32>>(numbers);
}

// `ldmatrix` and `stmatrix`. Lane 8t + r gives the address of row r of tile t.
inline Handler decode_tile_transfer(Opcode& op) {
  op.require("m8n8");
  op.require("b16");
  op.take_any({"x1", "x2", "x4"});
  if (!take_space(op)) throw UnknownOpcode{};
  bool transposes = op.take("trans");
  int tiles = op.instruction.operands.size() - 2;
  Mask rows = kAllLanes >> (kLanes - kTileRows * tiles);

  if (op.name == "ldmatrix")
    return [=](Step& step) {
      Request request = step.request(tiles, kTileRowBytes, Action::kRead);
      request.active = rows;
      Lanes<u8*> pointers = step.shared.access(request);
      for (int i = 0; i < tiles; ++i) {
        Lanes<u32> tile;
        for (int row = 0; row < kTileRows; ++row)
          std::memcpy(&tile[4 * row], pointers[kTileRows * i + row], kTileRowBytes);
        step.write(i, transposes ? transposed(tile) : tile);
      }
    };
  return [=](Step& step) {
    Lanes<u32> all[4];
    for (int i = 0; i < tiles; ++i) all[i] = transposes ? transposed(step.read<u32>(2 + i)) : step.read<u32>(2 + i);
    Request request = step.request(0, kTileRowBytes, Action::kWrite);
    request.active = rows;
    store(step, true, request, reinterpret_cast<u8*>(all));
  };
}

template <class T>
using SumOf = std::conditional_t<sizeof(T) == 1, s32, float>;

// Eight rows of the left factor, or eight columns of the right one, with 32 bytes of each.
template <class T>
struct Strip {
  static constexpr int kHalf = kTileRowBytes / sizeof(T);
  std::conditional_t<sizeof(T) == 1, s16, float> rows[kTileRows][2 * kHalf];

  void set_half(int row, int half, const void* bytes) {
    const T* first = static_cast<const T*>(bytes);
    std::copy(first, first + kHalf, rows[row] + half * kHalf);
  }
};

template <class T>
Strip<T> strip_in_registers(const Step& step, int first_half, int second_half) {
  Strip<T> strip;
  Lanes<u32> tiles[] = {step.read<u32>(first_half), step.read<u32>(second_half)};
  for (int half = 0; half < 2; ++half)
    for (int row = 0; row < kTileRows; ++row) strip.set_half(row, half, &tiles[half][4 * row]);
  return strip;
}

// Reads the strip with this index from the matrix that a `wgmma` descriptor points to. A transposed matrix
// has the strip's eight rows side by side, at each of 16 depths.
template <class T>
Strip<T> strip_in_shared_memory(Step& step, u64 descriptor, int index, bool is_transposed) {
  auto field = [&](int shift) -> u32 { return (descriptor >> shift & 0x3FFF) << 4; };
  u32 start = field(0), leading = field(16), stride = field(32);
  u32 row_bytes = std::array{16, 128, 64, 32}[descriptor >> 62], pieces = row_bytes / kTileRowBytes;

  Request request{{}, 0xFFFF, kTileRowBytes, Action::kRead, step.at, step.warp.index};
  for (int i = 0; i < 2 * kTileRows; ++i) {
    u32 plain = start + i % kTileRows * row_bytes;
    if (is_transposed && pieces > 1)
      plain += index / pieces * leading + index % pieces * kTileRowBytes + i / kTileRows * stride;
    else
      plain += index * stride + i / kTileRows * (pieces > 1 ? kTileRowBytes : leading);
    // Swizzling mixes the number of the 128-byte line into the number of the 16-byte piece.
    request.addresses[i] = plain ^ (plain >> 3 & (row_bytes - kTileRowBytes));
  }
  Lanes<u8*> pointers = step.shared.access(request);
  Strip<T> strip;
  for (int i = 0; i < 2 * kTileRows; ++i) {
    if (!is_transposed) strip.set_half(i % kTileRows, i / kTileRows, pointers[i]);
    for (int row = 0; is_transposed && row < kTileRows; ++row)
      strip.rows[row][i] = reinterpret_cast<T*>(pointers[i])[row];
  }
  return strip;
}

// The sums of a product of 16 rows by 8 columns lie in four registers. In register i, lane 4r + c
// holds row r of strip i / 2, and column 2c + i % 2.
template <class T>
void multiply(const Strip<T> (&left)[2], const Strip<T>& right, Lanes<SumOf<T>> (&sums)[4]) {
  constexpr int kDepth = 2 * Strip<T>::kHalf;
  SumOf<T> columns[kDepth][kTileRows];
  for (int column = 0; column < kTileRows; ++column)
    for (int k = 0; k < kDepth; ++k) columns[k][column] = right.rows[column][k];
  for (int half = 0; half < 2; ++half)
    for (int row = 0; row < kTileRows; ++row) {
      SumOf<T> totals[kTileRows] = {};
      for (int k = 0; k < kDepth; ++k)
        for (int column = 0; column < kTileRows; ++column)
          totals[column] += left[half].rows[row][k] * columns[k][column];
      for (int column = 0; column < kTileRows; ++column)
        sums[2 * half + column % 2][4 * row + column / 2] += totals[column];
    }
}

// Calls `make` with a value of the factors' type. `satfinite` matters only to sums beyond 2^31, which
// 8-bit factors reach at a depth of 2^17.
template <class Make>
Handler with_factors(Opcode& op, Make make) {
  std::string type = op.take_any({"s8", "f16", "bf16"});
  op.require(type.c_str());
  op.require(type == "s8" ? "s32" : "f32");
  op.take("satfinite");
  return type == "s8" ? make(s8{}) : type == "f16" ? make(f16{}) : make(bf16{});
}

// The operands are four results, four registers of the left factor, two of the right, and four sums.
inline Handler decode_warp_product(Opcode& op) {
  return with_factors(op, [&]<class T>(T) -> Handler {
    for (const char* part : {sizeof(T) == 1 ? "m16n8k32" : "m16n8k16", "row", "col", sizeof(T) == 1 ? "s32" : "f32"})
      op.require(part);
    op.require_operands(14);
    return [](Step& step) {
      Strip<T> left[] = {strip_in_registers<T>(step, 4, 6), strip_in_registers<T>(step, 5, 7)};
      Lanes<SumOf<T>> sums[4];
      for (int i = 0; i < 4; ++i) sums[i] = step.read<SumOf<T>>(10 + i);
      multiply(left, strip_in_registers<T>(step, 8, 9), sums);
      for (int i = 0; i < 4; ++i) step.write(i, sums[i]);
    };
  });
}

// Four warps share a product of 64 rows. The operands are the sums, the left factor as four registers
// or a descriptor, the right factor's descriptor, and whether to keep the old sums. Halves also have a sign
// for each factor, and say whether each factor in shared memory is transposed. The hardware works on in the
// background, but here each warp finishes its 16 rows at once.
inline Handler decode_warp_group_product(Opcode& op) {
  return with_factors(op, [&]<class T>(T) -> Handler {
    constexpr bool kHalves = sizeof(T) == 2;
    int count = op.instruction.destinations, operands = op.instruction.operands.size();
    op.require(("m64n" + std::to_string(2 * count) + (kHalves ? "k16" : "k32")).c_str());
    bool in_registers = operands - count == (kHalves ? 9 : 6);
    int right = count + (in_registers ? 4 : 1);
    return [=](Step& step) {
      auto flag = [&](int operand) { return kHalves && step.read<s32>(operand)[0] == 1; };
      if (kHalves && !(flag(right + 2) && flag(right + 3))) throw Fault{"a negated factor", step.at};
      Strip<T> left[2];
      for (int i = 0; i < 2; ++i)
        left[i] = in_registers ? strip_in_registers<T>(step, count + i, count + i + 2)
                               : strip_in_shared_memory<T>(step, step.read<u64>(count)[0], step.warp.index % 4 * 2 + i,
                                                           flag(operands - 2));
      bool keeps = step.read<u32>(right + 1)[0] & 1, is_transposed = flag(operands - 1);
      for (int first = 0; first < count; first += 4) {
        Lanes<SumOf<T>> sums[4] = {};
        if (keeps)
          for (int i = 0; i < 4; ++i) sums[i] = step.read<SumOf<T>>(first + i);
        multiply(left, strip_in_shared_memory<T>(step, step.read<u64>(right)[0], first / 4, is_transposed), sums);
        for (int i = 0; i < 4; ++i) step.write(first + i, sums[i]);
      }
    };
  });
}
