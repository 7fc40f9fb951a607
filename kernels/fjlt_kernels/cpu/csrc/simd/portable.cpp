// The kernels for any little-endian processor, in the compiler's generic 128-bit vectors.
#include "runtime/jobs.h"
#include "target.h"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "big-endian machines use the reference backend");

namespace fjlt::portable {
namespace {

constexpr const char* kName = "portable";
constexpr int kBytes = 16, kQueries = 3;
#include "vectors.h"

// 16-bit sums, as in avx2.cpp.
struct Dot {
  using Sum = Shorts;
  static FJLT_INLINE Sum add(Sum sum, Bytes rows, Bytes query) {
    const auto even = (Shorts)((Vec<int16_t>)((Shorts)query << 8) >> 8), odd = (Shorts)((Vec<int16_t>)query >> 8);
    return sum + ((Shorts)rows & 0xff) * even + ((Shorts)rows >> 8) * odd;
  }
  static FJLT_INLINE Ints total(Sum sum) { return ((Ints)((Vec<uint32_t>)sum << 16) >> 16) + ((Ints)sum >> 16); }
};

FJLT_INLINE uint32_t lanes_set(Ints mask) { return sum(mask & Ints{1, 2, 4, 8}); }
// Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
FJLT_INLINE Ints round_to_ints(Floats v) { return (Ints)((Vec<uint32_t>)(v + 0x1.8p23f) - 0x4b400000u); }
FJLT_INLINE Ints widen_bytes(const uint8_t* from) { return Ints{from[0], from[1], from[2], from[3]}; }
FJLT_INLINE Ints widen_shorts(const uint16_t* from) {
  return __builtin_convertvector(load_as<Vec<uint16_t, 8>>(from), Ints);
}
FJLT_INLINE Vec<double> load_doubles(const float* from) { return Vec<double>{from[0], from[1]}; }
FJLT_INLINE Floats gather(const float* from, Ints at) {
  return Floats{from[at[0]], from[at[1]], from[at[2]], from[at[3]]};
}

struct EvenLanes {
  static constexpr int at(int i, int) { return 2 * i; }
};
FJLT_INLINE Bytes pack_bytes(Ints a, Ints b, Ints c, Ints d) {
  return shuffle<EvenLanes>((Bytes)shuffle<EvenLanes>((Shorts)a, (Shorts)b),
                            (Bytes)shuffle<EvenLanes>((Shorts)c, (Shorts)d));
}

FJLT_INLINE Bytes look_up_lanes(Bytes tables, Bytes at) {
  Bytes found;
  for (int i = 0; i < kBytes; ++i) found[i] = tables[i / 16 * 16 + (at[i] & 15)];
  return found;
}

FJLT_INLINE Bytes count_bits(Bytes bytes) {
  auto v = (Shorts)bytes;
  v -= (v >> 1) & 0x5555;
  v = (v & 0x3333) + ((v >> 2) & 0x3333);
  return (Bytes)((v + (v >> 4)) & 0x0f0f);
}

#include "bit_counter.h"
#include "kernels/all.h"

}  // namespace
}  // namespace fjlt::portable

const fjlt::Kernels* fjlt::portable_kernels() { return &portable::kKernels; }
