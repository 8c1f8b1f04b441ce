/* The stated limit for the disc: antithetic pairs from the same generator, vectorised by hand
   (GCC vector extensions, four independent vectors in flight) and threaded with OpenMP. */
#include <stdint.h>

#ifdef __AVX512F__
#define LANES 16
#elif defined __AVX2__
#define LANES 8
#else
#define LANES 4
#endif
#define FLIGHT 4
#define CHUNK 65536

typedef uint32_t words __attribute__((vector_size(4 * LANES)));
typedef int32_t counts __attribute__((vector_size(4 * LANES)));
typedef float floats __attribute__((vector_size(4 * LANES)));

static inline floats midpoint(words w) { return (floats)((w >> 9) | 0x3f800000u) - (1.0f - 0x1p-24f); }

/* Over chunks * CHUNK pairs: out[0] sums the hits in each pair, and out[1] their squares. */
void disc(uint32_t k0, uint32_t k1, int64_t chunks, int64_t *out) {
  static const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  const uint32_t keys[3] = {k0, k1, k0 ^ k1 ^ 0x1BD11BDAu};
  int64_t sum = 0, squares = 0;
#pragma omp parallel for reduction(+ : sum, squares)
  for (int64_t chunk = 0; chunk < chunks; chunk++) {
    words low;
    counts hits = {0}, doubles = {0};
    for (int lane = 0; lane < LANES; lane++) low[lane] = (uint32_t)(chunk * CHUNK) + lane;
    for (int i = 0; i < CHUNK; i += LANES * FLIGHT) {
      words a[FLIGHT], b[FLIGHT];
      for (int f = 0; f < FLIGHT; f++, low += LANES) {
        a[f] = (words){0} + (uint32_t)(chunk * CHUNK >> 32) + k0;
        b[f] = low + k1;
      }
#pragma GCC unroll 20
      for (int round = 0; round < 20; round++)
#pragma GCC unroll 4
        for (int f = 0; f < FLIGHT; f++) {
          a[f] += b[f];
          b[f] = ((b[f] << turns[round % 8]) | (b[f] >> (32 - turns[round % 8]))) ^ a[f];
          if (round % 4 == 3) {
            a[f] += keys[(round / 4 + 1) % 3];
            b[f] += keys[(round / 4 + 2) % 3] + round / 4 + 1;
          }
        }
      for (int f = 0; f < FLIGHT; f++) {
        floats x = midpoint(a[f]), y = midpoint(b[f]);
        counts first = x * x + y * y <= 1, second = (1 - x) * (1 - x) + (1 - y) * (1 - y) <= 1;
        hits -= first + second; /* a true comparison is -1 */
        doubles -= first & second;
      }
    }
    for (int lane = 0; lane < LANES; lane++) {
      sum += hits[lane];
      squares += hits[lane] + 2 * doubles[lane];
    }
  }
  out[0] = sum;
  out[1] = squares;
}
