/* The inner loops, for x86 processors with AVX2 or AVX-512 VNNI.
 *
 * Optional: NumPy does the same where this cannot be built or run. Nothing here holds the GIL.
 *
 * Outside calls.c, each `add_` function adds to a matrix whose symmetric part is the sum, as
 * triangle.py explains: squares of BAND by BAND count twice below the diagonal, once on it, and are
 * left alone above it. It returns 0 if there was no memory to work in.
 */
#include <immintrin.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define AVX2 __attribute__((target("avx2,fma")))
#define AVX512 __attribute__((target("avx2,fma,avx512f,avx512bw,avx512vnni")))
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define ROUND_UP(size, unit) (((size) + (unit) - 1) / (unit) * (unit))

#pragma GCC visibility push(hidden)

enum { NO_LEVEL, AVX2_LEVEL, VNNI_LEVEL };
enum { BAND = 8 };

typedef ptrdiff_t Size;

/* Samples by features. Steps count values, and one of the two is 1. */
typedef struct { const void *values; Size n, width, row_step, column_step; } Panel;

/* Those of a sparse matrix, in any order. */
typedef struct { const int64_t *rows, *columns; const double *values; Size count; } Entries;

/* Memory that starts on a cache line and lasts until this thread next asks for some, or ends. */
void *workspace(Size bytes);

/* Add the sums of the row `row` with the band of samples from `column` on. */
AVX2 INLINE void add_band(double *matrix, Size n, Size row, Size column, const double sums[BAND])
{
    double *to = matrix + row * n + column;
    if (row >= column + BAND)
        UNROLLED for (int c = 0; c < BAND; c += 4)
            _mm256_storeu_pd(to + c, _mm256_fmadd_pd(_mm256_set1_pd(2), _mm256_loadu_pd(sums + c),
                                                     _mm256_loadu_pd(to + c)));
    else if (row >= column)
        for (Size c = 0; c < MIN(BAND, n - column); c++) to[c] += sums[c];
}

/* Have the part of the matrix that a tile adds to arrive while the tile is multiplied. */
INLINE void fetch_tile(const double *corner, Size n, int rows, int columns)
{
    for (int r = 0; r < rows; r++)
        for (int c = 0; c <= columns; c += BAND) __builtin_prefetch(corner + r * n + c, 1, 2);
}

AVX2 INLINE void store_transposed(__m256d rows[4], double *to, Size step)
{
    __m256d a = _mm256_unpacklo_pd(rows[0], rows[1]), b = _mm256_unpackhi_pd(rows[0], rows[1]);
    __m256d c = _mm256_unpacklo_pd(rows[2], rows[3]), d = _mm256_unpackhi_pd(rows[2], rows[3]);
    _mm256_storeu_pd(to, _mm256_permute2f128_pd(a, c, 0x20));
    _mm256_storeu_pd(to + step, _mm256_permute2f128_pd(b, d, 0x20));
    _mm256_storeu_pd(to + 2 * step, _mm256_permute2f128_pd(a, c, 0x31));
    _mm256_storeu_pd(to + 3 * step, _mm256_permute2f128_pd(b, d, 0x31));
}

/* doubles.c */
/* Centred values with 0 for NaN, in Fortran order. `found` gets rows of means, sums of squares and
 * numbers of missing values. `holes` is written only for the features that have any. */
typedef void Centre(Panel stored, double *values, uint8_t *holes, double *found);
Centre *centre_for(char type);
int add_doubles(Panel x, const double *factors, double *matrix, int level);

/* whole.c */
void add_moments(Panel z, int reach, int64_t *total, int64_t *squares);
int add_whole(Panel z, int reach, double *matrix, int level);

/* lookups.c */
int add_levels(Panel z, const double *levels, double *matrix, int level);

/* calls.c */
enum { COLUMNS = 16 }; /* Q comes in strips of so many columns, each whole, the last padded */
void count_calls(Panel z, int64_t (*counts)[4]);
void look_up_calls(Panel z, const float (*levels)[4], float *values);
int add_call_product(Panel z, const float (*levels)[4], const float *strips, Size columns, double *sum);

/* entries.c */
int add_entries(Entries f, Size n, Size width, double *matrix);
int add_mixed(Entries f, Panel z, double *matrix);

#pragma GCC visibility pop
