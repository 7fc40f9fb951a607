// Global and shared memory. Every access is checked before it is made.
#pragma once

#include <algorithm>
#include <cstring>
#include <optional>
#include <span>
#include <vector>

#include "fault.h"
#include "lanes.h"
#include "races.h"

// The memory of a tensor argument. `kernel.py` fills these in.
struct Extent {
  u64 begin, end;
  u64 element_shift;  // log2 of the size of an element
  u64 written;        // whether any store of the kernel can reach it
};

// What a warp asks of memory in one instruction.
struct Request {
  Lanes<u64> addresses;
  Mask active;
  int size;  // in bytes, for each lane
  Action action;
  int at, warp;
  const u8* stored = nullptr;  // for a store, `kWidestAccess` bytes for each lane
};

constexpr int kWidestAccess = 16;
constexpr u8 kPoison = 0xFF;  // a NaN as a float, and -1 as an integer

struct Checks {
  bool races, traffic;
  u32 program = 0, phase = 0;
  u64* transactions;  // for each instruction: sectors, passes over the banks, or atomics
};

inline bool changes_nothing(const Request& request, int lane, const u8* memory) {
  return request.stored && !std::memcmp(memory, request.stored + lane * kWidestAccess, request.size);
}

class GlobalMemory {
 public:
  GlobalMemory(std::span<const Extent> extents, const Checks& checks) : checks_(checks) {
    for (const Extent& extent : extents) {
      Buffer& buffer = buffers_.emplace_back(extent);
      u64 bytes = extent.end - extent.begin;
      if (checks.races && extent.written) buffer.history.emplace(bytes, extent.element_shift, buffers_.size() - 1);
      if (checks.traffic) buffer.touched.resize(bytes / kSector + 2);
    }
  }

  Lanes<u8*> access(const Request& request) {
    Lanes<u8*> pointers;
    for_each_lane(request.active, [&](int lane) {
      u64 address = request.addresses[lane];
      Buffer& buffer = holding(address, request);
      if (address & (request.size - 1)) throw Fault{"misaligned access", request.at, kNone, last_};
      if (request.action != Action::kRead && !buffer.extent.written)
        throw Fault{"write through the pointer of another argument", request.at, kNone, last_};
      pointers[lane] = reinterpret_cast<u8*>(address);
      if (buffer.history) {
        u16 thread = request.warp * kLanes + lane;
        Access now{checks_.program, checks_.phase, request.at, thread, request.action};
        buffer.history->record(address - buffer.extent.begin, request.size, now,
                               changes_nothing(request, lane, pointers[lane]));
      }
      if (checks_.traffic) buffer.touched[address / kSector - buffer.extent.begin / kSector] = 1;
    });
    if (checks_.traffic) checks_.transactions[request.at] += transactions(request);
    return pointers;
  }

  // What a cache of unlimited size would have to move.
  u64 bytes_touched() const {
    u64 sectors = 0;
    for (const Buffer& buffer : buffers_) sectors += std::ranges::count(buffer.touched, 1);
    return sectors * kSector;
  }

 private:
  static constexpr int kSector = 32;  // bytes, the unit in which a GPU moves global memory

  struct Buffer {
    explicit Buffer(const Extent& extent) : extent(extent) {}
    Extent extent;
    std::optional<History> history;
    std::vector<u8> touched;
  };

  Buffer& holding(u64 address, const Request& request) {
    auto overrun = [&](const Buffer& buffer) -> u64 {
      if (address < buffer.extent.begin) return buffer.extent.begin - address;
      u64 last = buffer.extent.end - request.size;
      return address > last ? address - last : 0;
    };
    if (buffers_.empty()) throw Fault{"access out of bounds", request.at};
    if (overrun(buffers_[last_])) {
      last_ = std::ranges::min_element(buffers_, {}, overrun) - buffers_.begin();
      if (overrun(buffers_[last_])) throw Fault{"access out of bounds", request.at, kNone, last_};
    }
    return buffers_[last_];
  }

  static int transactions(const Request& request) {
    if (request.action == Action::kAtomic) return std::popcount(request.active);
    Lanes<u64> sectors;
    int count = 0;
    for_each_lane(request.active, [&](int lane) {
      u64 sector = request.addresses[lane] / kSector;
      int i = count;
      while (i > 0 && sectors[i - 1] != sector) --i;
      if (i == 0) sectors[count++] = sector;
    });
    return count;
  }

  const Checks& checks_;
  std::vector<Buffer> buffers_;
  int last_ = 0;
};

// The lanes of a warp may exchange values through shared memory without a barrier, so the agents
// that can race here are whole warps.
class SharedMemory {
 public:
  SharedMemory(u64 bytes, int element_shift, const Checks& checks)
      : checks_(checks), bytes_(bytes), history_(bytes, element_shift, kNone) {}

  void poison() { std::ranges::fill(bytes_, kPoison); }

  Lanes<u8*> access(const Request& request) {
    Lanes<u8*> pointers;
    for_each_lane(request.active, [&](int lane) {
      u64 address = static_cast<u32>(request.addresses[lane]);
      if (address + request.size > bytes_.size()) throw Fault{"access out of the bounds of shared memory", request.at};
      if (address & (request.size - 1)) throw Fault{"misaligned access", request.at};
      pointers[lane] = bytes_.data() + address;
      if (checks_.races) record(request, pointers[lane], changes_nothing(request, lane, pointers[lane]));
    });
    if (checks_.traffic) checks_.transactions[request.at] += passes(request);
    return pointers;
  }

  // Each program has shared memory of its own, so the history treats them all as one program.
  void record(const Request& request, const u8* pointer, bool changes_nothing) {
    Access now{1, checks_.phase, request.at, static_cast<u16>(request.warp), request.action};
    history_.record(pointer - bytes_.data(), request.size, now, changes_nothing);
  }

 private:
  static constexpr int kBanks = 32, kWord = 4;

  // A bank serves one word in each pass. Wide accesses are served half or a quarter of a warp at a
  // time, and lanes that want the same word share it.
  static int passes(const Request& request) {
    int together = kLanes / std::max(1, request.size / kWord), total = 0;
    for (int first = 0; first < kLanes; first += together) {
      u32 words[kBanks][kLanes];
      std::array<u8, kBanks> counts{};
      for_each_lane(request.active & (kAllLanes >> (kLanes - together) << first), [&](int lane) {
        u32 word = static_cast<u32>(request.addresses[lane]) / kWord, bank = word % kBanks;
        u32* end = words[bank] + counts[bank];
        if (std::find(words[bank], end, word) == end) words[bank][counts[bank]++] = word;
      });
      total += std::ranges::max(counts);
    }
    return total;
  }

  const Checks& checks_;
  std::vector<u8> bytes_;
  History history_;
};
