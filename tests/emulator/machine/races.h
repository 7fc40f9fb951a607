// Finds data races by remembering who last wrote and read each element of memory.
//
// Two accesses race if they come from different agents, at least one of them writes, and nothing
// orders them. Only a barrier orders the agents of one program, and nothing orders two programs.
// Two atomics do not race, and neither does a store of the value that is already there.
#pragma once

#include <cstdlib>
#include <memory>

#include "fault.h"
#include "lanes.h"

enum class Action : u8 { kRead, kWrite, kAtomic };

struct Access {
  u32 program;  // counted from 1, so that 0 means that there has been no access
  u32 phase;    // advances at every barrier
  int at;
  u16 agent;
  Action action;
};

class History {
 public:
  // Each element is 2^`shift` bytes. calloc leaves the untouched part of a large buffer unmapped.
  History(u64 bytes, int shift, int buffer)
      : elements_(static_cast<Element*>(std::calloc((bytes >> shift) + 1, sizeof(Element)))),
        shift_(shift),
        buffer_(buffer) {}

  void record(u64 offset, int size, const Access& now, bool changes_nothing) {
    for (u64 i = offset >> shift_; i <= (offset + size - 1) >> shift_; ++i) {
      Element& element = elements_[i];
      bool both_atomic = now.action == Action::kAtomic && element.write.action == Action::kAtomic;
      if (!changes_nothing && !both_atomic) require_order(element.write, now);
      if (now.action == Action::kRead) {
        add_reader(element.read, now);
      } else {
        if (!changes_nothing) require_order(element.read, now);
        element.write = now;
      }
    }
  }

 private:
  static constexpr u16 kSeveralAgents = 0xFFFF;

  struct Element {
    Access write, read;
  };
  struct Free {
    void operator()(Element* memory) const { std::free(memory); }
  };

  void require_order(const Access& before, const Access& now) const {
    if (before.program == 0) return;
    if (before.program != now.program) throw Fault{"race between programs", now.at, before.at, buffer_};
    if (before.phase == now.phase && before.agent != now.agent)
      throw Fault{"race within a program", now.at, before.at, buffer_};
  }

  // Programs run one after another, so a read by an earlier program is the one worth keeping: it
  // races with every write that is still to come.
  static void add_reader(Access& read, const Access& now) {
    if (read.program != 0 && read.program != now.program) return;
    if (read.program == 0 || read.phase != now.phase)
      read = now;
    else if (read.agent != now.agent)
      read.agent = kSeveralAgents;
  }

  std::unique_ptr<Element[], Free> elements_;
  int shift_;
  int buffer_;
};
