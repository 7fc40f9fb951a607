// What stops a launch: something that would be undefined behaviour on a GPU.
#pragma once

constexpr int kNone = -1;

struct Fault {
  const char* kind;
  int at;              // the instruction that was running
  int other = kNone;   // the instruction that it conflicts with
  int buffer = kNone;  // the kernel argument that it touched, or came nearest to
};
