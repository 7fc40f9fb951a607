// Compiles a region for an instruction set that the rest of the library does not assume.
#pragma once

#define FJLT_PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define FJLT_BEGIN_TARGET(set) FJLT_PRAGMA(clang attribute push(__attribute__((target(set))), apply_to = function))
#define FJLT_END_TARGET FJLT_PRAGMA(clang attribute pop)
#else
#define FJLT_BEGIN_TARGET(set) FJLT_PRAGMA(GCC push_options) FJLT_PRAGMA(GCC target(set))
#define FJLT_END_TARGET FJLT_PRAGMA(GCC pop_options)
#endif

// Holds a vector in a register here. Without it, compilers reorder a chain of additions into a
// tree, which needs more registers than there are.
#if defined(__x86_64__)
#define FJLT_IN_REGISTER "+v"
#elif defined(__aarch64__)
#define FJLT_IN_REGISTER "+w"
#else
#define FJLT_IN_REGISTER "+m"
#endif
#define FJLT_PIN(vector) asm("" : FJLT_IN_REGISTER(vector))
