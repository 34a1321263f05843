/* Any values in float64: centring them, and their products. */
#include "loops.h"

#include <math.h>

enum {
    STRIP = 16,  /* features that are centred while they are in the first cache */
    DEPTH = 232, /* features to a tile, so that a band of them stays in the first cache */
    CHUNK = 240, /* samples whose packed values stay in the second cache */
    BANDS = 3,   /* a tile is one band by so many */
};

/* Subtract `origin` and then `shift`, unless only looking. Return the sum, or else that of squares. */
AVX2 INLINE double sweep(double *x, Size n, double origin, double shift, const int is_looking)
{
    __m256d lanes[4] = {0};
    Size s = 0;
    for (; s + 16 <= n; s += 16)
        UNROLLED for (int i = 0; i < 4; i++) {
            __m256d value = _mm256_loadu_pd(x + s + 4 * i) - origin - shift;
            if (is_looking) lanes[i] += value;
            else lanes[i] += value * value, _mm256_storeu_pd(x + s + 4 * i, value);
        }
    __m256d four = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);
    double sum = (four[0] + four[1]) + (four[2] + four[3]);
    for (; s < n; s++) {
        double value = x[s] - origin - shift;
        sum += is_looking ? value : value * value;
        if (!is_looking) x[s] = value;
    }
    return sum;
}

/* Measured from its first value, a feature loses nothing to an offset, and a constant becomes 0. */
AVX2 INLINE void centre_feature(double *restrict x, Size n, uint8_t *restrict holes,
                                double *mean, double *squares, double *n_missing)
{
    double origin = x[0], total = sweep(x, n, origin, 0, 1), shift = total / n;
    int missing = 0;
    if (isnan(total)) {
        for (Size s = 0; s < n; s++) missing += holes[s] = isnan(x[s]);
        Size first = 0;
        while (missing < n && holes[first]) first++;
        origin = missing < n ? x[first] : 0;
        for (Size s = 0; s < n; s++) x[s] = (isnan(x[s]) ? origin : x[s]) - origin;
        shift = missing < n ? sweep(x, n, 0, 0, 1) / (n - missing) : 0;
        for (Size s = 0; s < n; s++) x[s] += shift * holes[s];
    }
    *squares = sweep(x, n, isnan(total) ? 0 : origin, shift, 0);
    *mean = origin + shift, *n_missing = missing;
}

/* These convert one stored value, or four. */
typedef double One(const char *at);
typedef __m256d Four(const char *at);

/* Do as centre_feature does for a strip in C order, all at once. Return 0 if it is not finite. */
AVX2 INLINE int centre_strip(const char *from, Size n, Size step, const Size size, Four *four,
                             double *values, double *mean, double *squares)
{
    enum { PARTS = STRIP / 4 };
    __m256d origin[PARTS], shift[PARTS] = {0};
    UNROLLED for (int p = 0; p < PARTS; p++) origin[p] = four(from + 4 * p * size);
    for (Size s = 0; s < n; s++) {
        __builtin_prefetch(from + s * step + 2 * STRIP * size, 0, 2);
        if (size == 8) __builtin_prefetch(from + s * step + 2 * STRIP * size + 64, 0, 2);
        UNROLLED for (int p = 0; p < PARTS; p++) shift[p] += four(from + s * step + 4 * p * size) - origin[p];
    }
    __m256d all = (shift[0] + shift[1]) + (shift[2] + shift[3]);
    if (!isfinite(all[0] + all[1] + all[2] + all[3])) return 0;
    UNROLLED for (int p = 0; p < PARTS; p++, from += 4 * size, values += 4 * n) {
        __m256d by = shift[p] / (double)n, power = {0};
        for (Size done = 0; done < n; done += 4) {
            Size s = MIN(done, n - 4); /* the last four may overlap those before */
            __m256d rows[4];
            UNROLLED for (int r = 0; r < 4; r++) {
                rows[r] = four(from + (s + r) * step) - origin[p] - by;
                if (s + r >= done) power += rows[r] * rows[r];
            }
            store_transposed(rows, values + s, n);
        }
        _mm256_storeu_pd(mean + 4 * p, origin[p] + by);
        _mm256_storeu_pd(squares + 4 * p, power);
    }
    return 1;
}

AVX2 INLINE void centre(Panel x, const Size size, One *one, Four *four, double *restrict values,
                        uint8_t *holes, double *found)
{
    Size n = x.n, step = x.row_step * size;
    double *mean = found, *squares = mean + x.width, *n_missing = squares + x.width;
    memset(n_missing, 0, x.width * sizeof *n_missing);
    for (Size first = 0; first < x.width; first += STRIP) {
        const char *restrict from = (const char *)x.values + first * x.column_step * size;
        if (x.column_step == 1 && n >= 4 && first + STRIP <= x.width
            && centre_strip(from, n, step, size, four, values + first * n, mean + first, squares + first))
            continue;
        for (Size f = first; f < MIN(first + STRIP, x.width); f++, from += x.column_step * size) {
            if (x.row_step == 1) /* said apart, so that it is done in vectors */
                for (Size s = 0; s < n; s++) values[f * n + s] = one(from + s * size);
            else
                for (Size s = 0; s < n; s++) values[f * n + s] = one(from + s * step);
            centre_feature(values + f * n, n, holes + f * n, mean + f, squares + f, n_missing + f);
        }
    }
}

#define CENTRE(TYPE, FOUR)                                                                        \
    AVX2 INLINE double one_##TYPE(const char *at) { return *(const TYPE *)at; }                   \
    AVX2 INLINE __m256d four_##TYPE(const char *at) { return FOUR; }                              \
    AVX2 static void centre_##TYPE(Panel x, double *values, uint8_t *holes, double *found)        \
    {                                                                                             \
        centre(x, sizeof(TYPE), one_##TYPE, four_##TYPE, values, holes, found);                   \
    }
#define BYTES _mm_cvtsi32_si128(*(const int32_t __attribute__((may_alias, aligned(1))) *)at)
#define SHORTS _mm_loadl_epi64((const __m128i *)at)
CENTRE(int8_t, _mm256_cvtepi32_pd(_mm_cvtepi8_epi32(BYTES)))
CENTRE(uint8_t, _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(BYTES)))
CENTRE(int16_t, _mm256_cvtepi32_pd(_mm_cvtepi16_epi32(SHORTS)))
CENTRE(uint16_t, _mm256_cvtepi32_pd(_mm_cvtepu16_epi32(SHORTS)))
CENTRE(float, _mm256_cvtps_pd(_mm_loadu_ps((const float *)at)))
CENTRE(double, _mm256_loadu_pd((const double *)at))

/* For a type as the struct module spells it, or NULL. */
Centre *centre_for(char type)
{
    switch (type) {
    case 'b': return centre_int8_t;
    case 'B': return centre_uint8_t;
    case 'h': return centre_int16_t;
    case 'H': return centre_uint16_t;
    case 'f': return centre_float;
    case 'd': return centre_double;
    default: return NULL;
    }
}

/* Packed values lie as [band of samples][feature][sample]. */
typedef void Tile(const double *rows, const double *columns, Size depth, int bands,
                  double sums[BANDS][BAND][BAND]);

AVX512 INLINE void tile_of(const double *rows, const double *columns, Size depth, const int bands,
                           double sums[BANDS][BAND][BAND])
{
    __m512d sum[BANDS][BAND], column[BANDS];
    UNROLLED for (int b = 0; b < bands; b++)
        UNROLLED for (int r = 0; r < BAND; r++) sum[b][r] = _mm512_setzero_pd();
    for (Size at = 0; at < depth * BAND; at += BAND) {
        UNROLLED for (int b = 0; b < bands; b++) column[b] = _mm512_load_pd(columns + b * depth * BAND + at);
        UNROLLED for (int r = 0; r < BAND; r++) {
            __m512d row = _mm512_set1_pd(rows[at + r]);
            UNROLLED for (int b = 0; b < bands; b++) sum[b][r] = _mm512_fmadd_pd(row, column[b], sum[b][r]);
        }
    }
    UNROLLED for (int b = 0; b < bands; b++)
        UNROLLED for (int r = 0; r < BAND; r++) _mm512_storeu_pd(sums[b][r], sum[b][r]);
}

AVX512 static void tile_avx512(const double *rows, const double *columns, Size depth, int bands,
                               double sums[BANDS][BAND][BAND])
{
    if (bands == 3) tile_of(rows, columns, depth, 3, sums);
    else if (bands == 2) tile_of(rows, columns, depth, 2, sums);
    else tile_of(rows, columns, depth, 1, sums);
}

/* With half as many registers of half the width, each band takes two parts of 4 by 8. */
AVX2 static void tile_avx2(const double *rows, const double *columns, Size depth, int bands,
                           double sums[BANDS][BAND][BAND])
{
    for (int b = 0; b < bands; b++, columns += depth * BAND)
        for (int top = 0; top < BAND; top += 4) {
            __m256d left[4], right[4];
            UNROLLED for (int r = 0; r < 4; r++) left[r] = right[r] = _mm256_setzero_pd();
            for (Size at = 0; at < depth * BAND; at += BAND) {
                __m256d low = _mm256_load_pd(columns + at), high = _mm256_load_pd(columns + at + 4);
                UNROLLED for (int r = 0; r < 4; r++) {
                    __m256d row = _mm256_set1_pd(rows[at + top + r]);
                    left[r] = _mm256_fmadd_pd(row, low, left[r]);
                    right[r] = _mm256_fmadd_pd(row, high, right[r]);
                }
            }
            UNROLLED for (int r = 0; r < 4; r++) {
                _mm256_storeu_pd(sums[b][top + r], left[r]);
                _mm256_storeu_pd(sums[b][top + r] + 4, right[r]);
            }
        }
}

AVX2 static void pack(Panel x, const Size *features, Size depth, const double *factors, double *packed)
{
    for (Size f = 0; f < depth; f++) {
        const double *from = (const double *)x.values + features[f] * x.column_step;
        double factor = factors[features[f]], *to = packed + f * BAND;
        Size s = 0;
        for (; s + BAND <= x.n; s += BAND)
            UNROLLED for (int c = 0; c < BAND; c += 4)
                _mm256_store_pd(to + s * depth + c, _mm256_loadu_pd(from + s + c) * factor);
        for (int c = 0; s < x.n && c < BAND; c += 4) {
            __m256i is_sample = _mm256_cmpgt_epi64(_mm256_set1_epi64x(x.n - s - c), _mm256_set_epi64x(3, 2, 1, 0));
            _mm256_store_pd(to + s * depth + c, _mm256_maskload_pd(from + s + c, is_sample) * factor);
        }
    }
}

/* Add X Xᵀ, for doubles in Fortran order that are multiplied by their features' factors first. */
AVX2 int add_doubles(Panel x, const double *factors, double *matrix, int level)
{
    Tile *tile = level >= VNNI_LEVEL ? tile_avx512 : tile_avx2;
    double sums[BANDS][BAND][BAND], *packed = workspace(ROUND_UP(x.n, BAND) * DEPTH * sizeof(double));
    for (Size next = 0; packed && next < x.width;) {
        Size features[DEPTH], depth = 0;
        for (; next < x.width && depth < DEPTH; next++)
            if (factors[next]) features[depth++] = next;
        pack(x, features, depth, factors, packed);
        for (Size chunk = 0; depth && chunk < x.n; chunk += CHUNK)
            for (Size row = chunk; row < x.n; row += BAND)
                for (Size column = chunk; column <= row && column < chunk + CHUNK; column += BANDS * BAND) {
                    int bands = MIN(BANDS, (row - column) / BAND + 1), rows = MIN(BAND, x.n - row);
                    fetch_tile(matrix + row * x.n + column, x.n, rows, bands * BAND);
                    tile(packed + row * depth, packed + column * depth, depth, bands, sums);
                    for (int r = 0; r < rows; r++)
                        for (int b = 0; b < bands; b++)
                            add_band(matrix, x.n, row + r, column + b * BAND, sums[b][r]);
                }
    }
    return packed != NULL;
}
