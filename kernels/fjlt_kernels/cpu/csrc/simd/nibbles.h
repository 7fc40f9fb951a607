// Bit counts by table look-up, for instruction sets with a byte shuffle, `shuffle_bytes`.

struct NibbleDistances {
  alignas(32) uint8_t of[256][2][16];  // [query byte][low or high half][row's half]
  constexpr NibbleDistances() : of() {
    for (int byte = 0; byte < 256; ++byte) {
      for (int nibble = 0; nibble < 16; ++nibble) {
        of[byte][0][nibble] = __builtin_popcount((byte & 15) ^ nibble);
        of[byte][1][nibble] = __builtin_popcount((byte >> 4) ^ nibble);
      }
    }
  }
};
constexpr NibbleDistances kNibbleDistances;

struct BitCounter {
  Bytes halves[2];

  static FJLT_INLINE BitCounter of(Bytes rows) { return {{rows & 15, (Bytes)((Shorts)rows >> 4) & 15}}; }

  template <int Parts>
  static FJLT_INLINE void add(Bytes (&sums)[Parts], const BitCounter* rows, uint8_t query) {
    FJLT_UNROLL for (int half = 0; half < 2; ++half) {
      FJLT_UNROLL for (int p = 0; p < Parts; ++p) {
        sums[p] += shuffle_bytes(kNibbleDistances.of[query][half], rows[p].halves[half]);
        FJLT_PIN(sums[p]);
      }
    }
  }
};
