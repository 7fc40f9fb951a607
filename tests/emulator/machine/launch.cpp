// Runs the programs of a launch one after another, in a random order. The warps of a program also
// take turns in a random order, and each runs until it reaches a barrier.
//
// `kernel.py` calls the functions at the end of this file, and fills in the two structs below.
#include <algorithm>
#include <numeric>
#include <random>
#include <vector>

#include "decode.h"
#include "exchanges.h"
#include "memory.h"
#include "warp.h"

// One instruction, as the parser gives it.
struct Parsed {
  s64 first_operand, operand_count, destinations, wide, guard, negated, target, latency;
};

struct Launch {
  s64 programs, warps, shared_bytes, shared_element_shift, registers;
  s64 seed, checks_races, measures_traffic, most_branches;
  const u64* constants;  // the values of the first registers
  s64 constant_count;
  const Extent* extents;
  s64 extent_count;

  u64 *executions, *transactions;  // for each instruction
  u64 *instructions, *cycles;      // for each program
  u64 bytes_touched;
  const char* fault;
  s64 fault_at, fault_other, fault_buffer;
};

namespace {

struct Kernel {
  std::vector<int> operands;
  std::vector<Instruction> code;
};

// The first registers, as `SPECIAL` in `registers.py` lists them.
enum Special { kThread, kLane, kProgram };

constexpr int kFinished = -1;

// Lanes that a branch has parted from the rest of their warp.
struct Path {
  int at;
  Mask lanes;
};

// A lower bound on when a warp gets somewhere. It issues one instruction in each cycle, and between
// two branches or barriers the assembler is assumed to hide every wait that it can.
struct Clock {
  u64 now = 0, block_began = 0;
  std::vector<u64> ready;  // when each register gets its value

  void issue(const Instruction& instruction) {
    now += instruction.latency > 0;
    u64 start = block_began;
    if (instruction.guard != kNone) start = std::max(start, ready[instruction.guard]);
    for (int source : instruction.operands.subspan(instruction.destinations)) start = std::max(start, ready[source]);
    for (int destination : instruction.operands.first(instruction.destinations))
      ready[destination] = start + instruction.latency;
    if (instruction.flow == Flow::kBranch)
      block_began = now = std::max(now, start) + instruction.latency;
    else if (instruction.destinations == 0)
      now = std::max(now, start);
  }
};

struct RunningWarp : Warp {
  std::vector<Path> paths;
  Clock clock;
};

class Machine {
 public:
  Machine(const Kernel& kernel, Launch& launch)
      : code_(kernel.code),
        launch_(launch),
        checks_{
            .races = !!launch.checks_races, .traffic = !!launch.measures_traffic, .transactions = launch.transactions},
        global_({launch.extents, static_cast<size_t>(launch.extent_count)}, checks_),
        shared_(launch.shared_bytes, launch.shared_element_shift, checks_),
        random_(launch.seed),
        warps_(launch.warps) {
    for (int i = 0; i < launch.warps; ++i) prepare(warps_[i], i);
  }

  void run() {
    std::vector<u32> order(launch_.programs);
    std::iota(order.begin(), order.end(), 0);
    std::ranges::shuffle(order, random_);
    for (u32 program : order) run_program(program);
    launch_.bytes_touched = global_.bytes_touched();
  }

 private:
  void prepare(RunningWarp& warp, int index) {
    Lanes<u32> poison;
    poison.fill(~0u);
    warp.index = index;
    warp.low.assign(launch_.registers, poison);
    warp.high.assign(launch_.registers, poison);
    warp.clock.ready.assign(launch_.registers, 0);
    for (int i = 0; i < launch_.constant_count; ++i) {
      warp.low[i].fill(launch_.constants[i]);
      warp.high[i].fill(launch_.constants[i] >> 32);
    }
    std::iota(warp.low[kThread].begin(), warp.low[kThread].end(), index * kLanes);
    std::iota(warp.low[kLane].begin(), warp.low[kLane].end(), 0);
  }

  void run_program(u32 program) {
    checks_.program = program + 1;
    shared_.poison();
    branches_ = 0;
    for (RunningWarp& warp : warps_) {
      warp.low[kProgram].fill(program);
      warp.paths = {{0, kAllLanes}};
      warp.uncommitted.clear();
      warp.committed.clear();
    }
    u64 began = now_;
    while (run_phase(launch_.instructions[program]) != kFinished);
    launch_.cycles[program] = now_ - began;
    for (RunningWarp& warp : warps_) now_ = std::max(now_, std::ranges::max(warp.clock.ready));
  }

  // Runs every warp to the next barrier, and returns where that is.
  int run_phase(u64& instructions) {
    ++checks_.phase;
    std::vector<RunningWarp*> order;
    for (RunningWarp& warp : warps_) {
      warp.clock.block_began = warp.clock.now = now_;
      order.push_back(&warp);
    }
    std::ranges::shuffle(order, random_);
    int barrier = run_warp(*order[0], instructions);
    for (RunningWarp* warp : std::span(order).subspan(1))
      if (int reached = run_warp(*warp, instructions); reached != barrier)
        throw Fault{"divergent barrier", std::max(reached, barrier), std::min(reached, barrier)};
    for (RunningWarp& warp : warps_) now_ = std::max(now_, warp.clock.now);
    if (barrier != kFinished) now_ += code_[barrier].latency;
    return barrier;
  }

  int run_warp(RunningWarp& warp, u64& instructions) {
    while (!warp.paths.empty()) {
      if (warp.paths.size() > 1) choose_path(warp.paths);
      Path& path = warp.paths.back();
      int at = path.at++;
      const Instruction& instruction = code_[at];
      ++launch_.executions[at];
      instructions += instruction.latency > 0;
      if (checks_.traffic) warp.clock.issue(instruction);

      Mask active = path.lanes;
      if (instruction.guard != kNone) active &= lanes_where(warp.low[instruction.guard]) ^ -Mask{instruction.negated};
      if (!active) continue;
      if (instruction.flow == Flow::kBarrier) return at;
      if (instruction.flow == Flow::kBranch || instruction.flow == Flow::kExit) {
        if (++branches_ > launch_.most_branches) throw Fault{"endless loop", at};
        if (!(path.lanes &= ~active)) warp.paths.pop_back();
        if (instruction.flow == Flow::kBranch) warp.paths.push_back({instruction.target, active});
      } else {
        Step step{warp, instruction, active, at, global_, shared_};
        instruction.run(step);
      }
    }
    return kFinished;
  }

  // Joins the paths that have met, and moves the one that is to run next to the end. That is the
  // earliest in the code among those that need not wait for the others.
  void choose_path(std::vector<Path>& paths) const {
    auto waits = [&](const Path& path) {
      return code_[path.at].flow == Flow::kCollective || code_[path.at].flow == Flow::kBarrier;
    };
    std::ranges::sort(paths, std::greater{}, [&](const Path& p) { return std::pair(waits(p), p.at); });
    for (int i = paths.size() - 1; i > 0; --i)
      if (paths[i].at == paths[i - 1].at) {
        paths[i - 1].lanes |= paths[i].lanes;
        paths.erase(paths.begin() + i);
      }
    if (paths.size() > 1 && waits(paths.back())) throw Fault{"divergent barrier", paths[0].at, paths[1].at};
  }

  const std::vector<Instruction>& code_;
  Launch& launch_;
  Checks checks_;
  GlobalMemory global_;
  SharedMemory shared_;
  std::mt19937 random_;
  std::vector<RunningWarp> warps_;
  u64 now_ = 0;
  s64 branches_ = 0;
};

}  // namespace

// Returns null, and the index of the first instruction that it cannot decode, if there is one.
extern "C" void* load_kernel(const char** opcodes, const Parsed* parsed, s64 count, const int* operands,
                             s64 operand_count, s64* unknown) {
  auto kernel = std::make_unique<Kernel>();
  kernel->operands.assign(operands, operands + operand_count);
  for (*unknown = 0; *unknown < count; ++*unknown) {
    const Parsed& given = parsed[*unknown];
    Instruction& instruction = kernel->code.emplace_back();
    instruction.operands = std::span(kernel->operands).subspan(given.first_operand, given.operand_count);
    instruction.destinations = given.destinations;
    instruction.wide = given.wide;
    instruction.guard = given.guard;
    instruction.negated = given.negated;
    instruction.target = given.target;
    instruction.latency = given.latency;
    if (!decode(opcodes[*unknown], instruction)) return nullptr;
  }
  return kernel.release();
}

extern "C" void unload_kernel(void* kernel) { delete static_cast<Kernel*>(kernel); }

extern "C" void launch_kernel(const void* kernel, Launch* launch) {
  try {
    Machine(*static_cast<const Kernel*>(kernel), *launch).run();
  } catch (const Fault& fault) {
    launch->fault = fault.kind;
    launch->fault_at = fault.at;
    launch->fault_other = fault.other;
    launch->fault_buffer = fault.buffer;
  }
}
