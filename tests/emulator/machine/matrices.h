// Tensor-core products of 8-bit integers, and the instructions that load and store their tiles.
//
// A register of a warp holds a tile of 8 rows by 16 bytes: lane 4r + c has the c-th word of row r.
#pragma once

#include <cstring>

#include "opcode.h"
#include "transfers.h"

constexpr int kTileRows = 8, kTileRowBytes = 16;
constexpr int kDepth = 32;  // of one 8-bit product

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

// Eight rows of the left factor, or eight columns of the right one.
struct Strip {
  s16 rows[kTileRows][kDepth];

  void set_half(int row, int half, const void* bytes) {
    const s8* first = static_cast<const s8*>(bytes);
    std::copy(first, first + kTileRowBytes, rows[row] + half * kTileRowBytes);
  }
};

inline Strip strip_in_registers(const Step& step, int first_half, int second_half) {
  Strip strip;
  Lanes<u32> tiles[] = {step.read<u32>(first_half), step.read<u32>(second_half)};
  for (int half = 0; half < 2; ++half)
    for (int row = 0; row < kTileRows; ++row) strip.set_half(row, half, &tiles[half][4 * row]);
  return strip;
}

// Reads the strip with this index from the matrix that a `wgmma` descriptor points to.
inline Strip strip_in_shared_memory(Step& step, u64 descriptor, int index) {
  auto field = [&](int shift) -> u32 { return (descriptor >> shift & 0x3FFF) << 4; };
  u32 start = field(0), next_half = field(16), next_strip = field(32);
  u32 row_bytes = std::array{16, 128, 64, 32}[descriptor >> 62];
  if (row_bytes > kTileRowBytes) next_half = kTileRowBytes;

  Request request{{}, 0xFFFF, kTileRowBytes, Action::kRead, step.at, step.warp.index};
  for (int i = 0; i < 2 * kTileRows; ++i) {
    u32 plain = start + index * next_strip + i % kTileRows * row_bytes + i / kTileRows * next_half;
    // Swizzling mixes the number of the 128-byte line into the number of the 16-byte piece.
    request.addresses[i] = plain ^ (plain >> 3 & (row_bytes - kTileRowBytes));
  }
  Lanes<u8*> pointers = step.shared.access(request);
  Strip strip;
  for (int i = 0; i < 2 * kTileRows; ++i) strip.set_half(i % kTileRows, i / kTileRows, pointers[i]);
  return strip;
}

// The sums of a product of 16 rows by 8 columns lie in four registers. In register i, lane 4r + c
// holds row r of strip i / 2, and column 2c + i % 2.
inline void multiply(const Strip (&left)[2], const Strip& right, Lanes<s32> (&sums)[4]) {
  for (int i = 0; i < 4; ++i)
    for (int lane = 0; lane < kLanes; ++lane) {
      const s16 *row = left[i / 2].rows[lane / 4], *column = right.rows[lane % 4 * 2 + i % 2];
      s32 sum = 0;
      for (int k = 0; k < kDepth; ++k) sum += row[k] * column[k];
      sums[i][lane] += sum;
    }
}

// `satfinite` matters only to sums beyond 2^31, which 8-bit factors reach at a depth of 2^17.
inline void take_integer_product(Opcode& op) {
  for (const char* part : {"s32", "s8", "s8"}) op.require(part);
  op.take("satfinite");
}

// The operands are four results, four registers of the left factor, two of the right, and four sums.
inline Handler decode_warp_product(Opcode& op) {
  for (const char* part : {"m16n8k32", "row", "col", "s32"}) op.require(part);
  take_integer_product(op);
  op.require_operands(14);
  return [](Step& step) {
    Strip left[] = {strip_in_registers(step, 4, 6), strip_in_registers(step, 5, 7)};
    Lanes<s32> sums[4];
    for (int i = 0; i < 4; ++i) sums[i] = step.read<s32>(10 + i);
    multiply(left, strip_in_registers(step, 8, 9), sums);
    for (int i = 0; i < 4; ++i) step.write(i, sums[i]);
  };
}

// Four warps share a product of 64 rows. The operands are the sums, the left factor as four registers
// or a descriptor, the right factor's descriptor, and whether to keep the old sums. The hardware works
// on in the background, but here each warp finishes its 16 rows at once.
inline Handler decode_warp_group_product(Opcode& op) {
  int count = op.instruction.destinations, last = op.instruction.operands.size() - 1;
  op.require(("m64n" + std::to_string(2 * count) + "k32").c_str());
  take_integer_product(op);
  bool in_registers = last - count == 5;
  return [=](Step& step) {
    Strip left[2];
    for (int i = 0; i < 2; ++i)
      left[i] = in_registers ? strip_in_registers(step, count + i, count + i + 2)
                             : strip_in_shared_memory(step, step.read<u64>(count)[0], step.warp.index % 4 * 2 + i);
    bool keeps = step.read<u32>(last)[0] & 1;
    for (int first = 0; first < count; first += 4) {
      Lanes<s32> sums[4] = {};
      if (keeps)
        for (int i = 0; i < 4; ++i) sums[i] = step.read<s32>(first + i);
      multiply(left, strip_in_shared_memory(step, step.read<u64>(last - 1)[0], first / 4), sums);
      for (int i = 0; i < 4; ++i) step.write(first + i, sums[i]);
    }
  };
}
