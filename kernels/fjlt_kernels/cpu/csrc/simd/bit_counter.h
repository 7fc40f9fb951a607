// Bit counts for instruction sets that count the bits of each byte directly, `count_bits`.

struct BitCounter {
  Bytes rows;

  static FJLT_INLINE BitCounter of(Bytes rows) { return {rows}; }

  template <int Parts>
  static FJLT_INLINE void add(Bytes (&sums)[Parts], const BitCounter* parts, uint8_t query) {
    FJLT_UNROLL for (int p = 0; p < Parts; ++p) sums[p] += count_bits(parts[p].rows ^ query);
  }
};
