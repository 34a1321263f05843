/* X Xᵀ for features that take at most four values, such as scaled genotypes and missing calls.
 *
 * A group of four features shows few patterns across the samples. For a band of samples, each
 * pattern's products are worked out once, and every row then adds those of its own pattern: one
 * addition in place of four multiplications, in full precision.
 */
#include "loops.h"

enum {
    GROUP = 4, /* features, of two bits each */
    PATTERNS = 1 << 2 * GROUP,
    GROUPS = 12, /* to a round, whose table stays in the first cache */
    ROUNDS = 14, /* between additions to the matrix */
};

typedef struct {
    int starts[GROUPS], ends[GROUPS];        /* of each group's patterns that are still needed */
    int32_t last[GROUPS * PATTERNS];         /* the last sample to show each, latest first */
    double values[GROUPS * PATTERNS][GROUP]; /* of each pattern's features */
} Round;
typedef uint16_t Places[GROUPS]; /* of a sample's patterns in its round, times BAND */

/* Number the patterns that occur in the features from `first` on. A value's last two bits choose
 * among its feature's `levels`. */
AVX2 static void encode(Panel z, const double (*levels)[4], Size first, Round *round, Places *places,
                        uint8_t *restrict codes)
{
    int count = 0;
    for (int g = 0; g < GROUPS; g++, first += GROUP) {
        Size features = MIN(GROUP, z.width - first);
        uint16_t place[PATTERNS];
        memset(place, 0xFF, sizeof place);
        memset(codes, 0, z.n);
        for (Size f = 0; f < features; f++) {
            const int16_t *from = (const int16_t *)z.values + (first + f) * z.column_step;
            for (Size s = 0; s < z.n; s++) codes[s] |= (from[s] & 3) << 2 * f;
        }
        round->starts[g] = count;
        for (Size s = z.n - 1; s >= 0; s--) {
            int code = codes[s];
            if (place[code] == UINT16_MAX) {
                for (int f = 0; f < GROUP; f++)
                    round->values[count][f] = f < features ? levels[first + f][code >> 2 * f & 3] : 0;
                round->last[count] = s, place[code] = count++ * BAND;
            }
            places[s][g] = place[code];
        }
        round->ends[g] = count;
    }
}

/* The values of a group's features in the band of samples at `column`. */
AVX2 INLINE void band_of(const Round *round, const Places *places, int group, Size column, Size n,
                         double band[GROUP][BAND])
{
    UNROLLED for (int c = 0; c < BAND; c += 4) {
        __m256d samples[4];
        UNROLLED for (int s = 0; s < 4; s++)
            samples[s] = _mm256_loadu_pd(round->values[places[MIN(column + c + s, n - 1)][group] / BAND]);
        store_transposed(samples, band[0] + c, BAND);
    }
}

/* Add a round's products of the band at `column` with it and all later samples. Bands come in order. */
#define ADD_ROUND(NAME, TARGET, LANES)                                                            \
    TARGET static void NAME(Round *round, const Places *places, Size column, Size n,              \
                            double *restrict table, double *restrict sums)                        \
    {                                                                                             \
        typedef double Vector __attribute__((vector_size(8 * LANES), may_alias));                 \
        enum { PARTS = BAND / LANES };                                                            \
        double own[GROUPS][GROUP][BAND] __attribute__((aligned(64)));                             \
        for (int g = 0; g < GROUPS; g++) band_of(round, places, g, column, n, own[g]);            \
        for (int g = 0; g < GROUPS; g++) {                                                        \
            Vector band[GROUP][PARTS];                                                            \
            memcpy(band, own[g], sizeof band);                                                    \
            int end = round->ends[g];                                                             \
            while (round->last[end - 1] < column) end--; /* patterns of earlier samples alone */  \
            round->ends[g] = end;                                                                 \
            for (int p = round->starts[g]; p < end; p++)                                          \
                UNROLLED for (int part = 0; part < PARTS; part++) {                               \
                    Vector sum = band[0][part] * round->values[p][0];                             \
                    UNROLLED for (int f = 1; f < GROUP; f++) sum += band[f][part] * round->values[p][f]; \
                    ((Vector *)(table + p * BAND))[part] = sum;                                   \
                }                                                                                 \
        }                                                                                         \
        for (Size row = column; row < n; row++) {                                                 \
            Vector *to = (Vector *)(sums + row * BAND), sum[PARTS];                               \
            UNROLLED for (int part = 0; part < PARTS; part++) sum[part] = to[part];               \
            UNROLLED for (int g = 0; g < GROUPS; g++)                                             \
                UNROLLED for (int part = 0; part < PARTS; part++)                                 \
                    sum[part] += ((const Vector *)(table + places[row][g]))[part];                \
            UNROLLED for (int part = 0; part < PARTS; part++) to[part] = sum[part];               \
        }                                                                                         \
    }
ADD_ROUND(add_round_avx2, AVX2, 4)
ADD_ROUND(add_round_avx512, AVX512, 8)

/* For 16-bit values in Fortran order, and four levels for each feature. */
AVX2 int add_levels(Panel z, const double *levels, double *matrix, int level)
{
    Size table_size = GROUPS * PATTERNS * BAND, n = z.n;
    double *table = workspace((table_size + n * BAND) * sizeof(double)
                              + ROUNDS * (sizeof(Round) + n * sizeof(Places)) + n);
    if (!table) return 0;
    double *sums = table + table_size;
    Round *rounds = (Round *)(sums + n * BAND);
    Places *places = (Places *)(rounds + ROUNDS);
    for (Size first = 0; first < z.width;) {
        int count = 0;
        for (; count < ROUNDS && first < z.width; count++, first += GROUPS * GROUP)
            encode(z, (const double(*)[4])levels, first, rounds + count, places + count * n,
                   (uint8_t *)(places + ROUNDS * n));
        for (Size column = 0; column < n; column += BAND) {
            memset(sums + column * BAND, 0, (n - column) * BAND * sizeof(double));
            for (int r = 0; r < count; r++)
                (level >= VNNI_LEVEL ? add_round_avx512 : add_round_avx2)(rounds + r, places + r * n,
                                                                          column, n, table, sums);
            for (Size row = column; row < n; row++) {
                fetch_tile(matrix + MIN(row + 16, n - 1) * n + column, n, 1, BAND);
                add_band(matrix, n, row, column, sums + row * BAND);
            }
        }
    }
    return 1;
}
