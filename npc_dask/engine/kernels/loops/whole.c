/* Exact sums of products of 16-bit integers, multiplied as bytes where they fit in one. */
#include "loops.h"

enum {
    BLOCK = 32,    /* samples that are packed side by side; a tile is BAND by BLOCK */
    DEEPEST = 256, /* words to a tile, so that a block stays in the first cache */
    CHUNK = 256,   /* samples whose packed values stay in the second cache */
    LARGEST_PAIRED = 4096, /* beyond it, a 32-bit sum holds too few products */
    LARGEST_AVX2_BYTE = 5, /* its 16-bit sums hold DEEPEST × 2 products of 2 × 5 by 5 */
};

/* Two features of a sample in 16 bits each, or four in 8. They lie as [block][word][sample]. */
typedef uint32_t __attribute__((may_alias)) Word;
typedef int16_t __attribute__((may_alias)) Half;

/* Bytes are multiplied as unsigned by signed, so `bias` is added to those of the block. */
typedef void Tile(const Word *rows, const Word *block, Size depth, int bias, int32_t sums[BAND][BLOCK]);

/* One instruction multiplies a word by those of many samples, and adds. It is spelled out because
 * GCC 12 surrounds the intrinsic with copies. */
#define TILE_VNNI(NAME, INSTRUCTION, BIASED)                                                      \
    AVX512 static void NAME(const Word *rows, const Word *block, Size depth, int bias,            \
                            int32_t sums[BAND][BLOCK])                                            \
    {                                                                                             \
        __m512i left[BAND], right[BAND], biases = _mm512_set1_epi8(BIASED ? bias : 0);            \
        UNROLLED for (int r = 0; r < BAND; r++) left[r] = right[r] = _mm512_setzero_si512();      \
        for (Size at = 0; at < depth * BLOCK; at += BLOCK) {                                      \
            __m512i a = _mm512_add_epi8(_mm512_load_si512(block + at), biases);                   \
            __m512i b = _mm512_add_epi8(_mm512_load_si512(block + at + 16), biases);              \
            UNROLLED for (int r = 0; r < BAND; r++) {                                             \
                __m512i row = _mm512_set1_epi32(rows[at + r]);                                    \
                __asm__(INSTRUCTION " %2, %1, %0" : "+v"(left[r]) : "v"(a), "v"(row));            \
                __asm__(INSTRUCTION " %2, %1, %0" : "+v"(right[r]) : "v"(b), "v"(row));           \
            }                                                                                     \
        }                                                                                         \
        UNROLLED for (int r = 0; r < BAND; r++) {                                                 \
            _mm512_storeu_si512(sums[r], left[r]);                                                \
            _mm512_storeu_si512(sums[r] + 16, right[r]);                                          \
        }                                                                                         \
    }
TILE_VNNI(pairs_vnni, "vpdpwssd", 0)
TILE_VNNI(bytes_vnni, "vpdpbusd", 1)

/* With half as many registers of half the width, a tile takes four parts of 4 by 16. */
#define TILE_AVX2(NAME, MULTIPLY, ADD, BIASED)                                                    \
    AVX2 static void NAME(const Word *rows, const Word *block, Size depth, int bias,              \
                          int32_t sums[BAND][BLOCK])                                              \
    {                                                                                             \
        __m256i biases = _mm256_set1_epi8(BIASED ? bias : 0), ones = _mm256_set1_epi16(1);        \
        for (int part = 0; part < 4; part++) {                                                    \
            int top = part % 2 * 4, side = part / 2 * 16;                                         \
            __m256i sum[4][2];                                                                    \
            UNROLLED for (int r = 0; r < 4; r++) sum[r][0] = sum[r][1] = _mm256_setzero_si256();  \
            for (Size at = 0; at < depth * BLOCK; at += BLOCK) {                                  \
                const __m256i *others = (const __m256i *)(block + at + side);                     \
                __m256i a = _mm256_add_epi8(others[0], biases), b = _mm256_add_epi8(others[1], biases); \
                UNROLLED for (int r = 0; r < 4; r++) {                                            \
                    __m256i row = _mm256_set1_epi32(rows[at + top + r]);                          \
                    __asm__(ADD " %1, %0, %0" : "+x"(sum[r][0]) : "x"(MULTIPLY(a, row)));         \
                    __asm__(ADD " %1, %0, %0" : "+x"(sum[r][1]) : "x"(MULTIPLY(b, row)));         \
                }                                                                                 \
            }                                                                                     \
            UNROLLED for (int r = 0; r < 4; r++)                                                  \
                UNROLLED for (int c = 0; c < 2; c++)                                              \
                    _mm256_storeu_si256((__m256i *)(sums[top + r] + side) + c,                    \
                                        BIASED ? _mm256_madd_epi16(sum[r][c], ones) : sum[r][c]); \
        }                                                                                         \
    }
TILE_AVX2(pairs_avx2, _mm256_madd_epi16, "vpaddd", 0)
TILE_AVX2(bytes_avx2, _mm256_maddubs_epi16, "vpaddw", 1)

/* The word of `count` features that lie `step` apart, where a full one has `per_word`. */
INLINE Word word_of(const int16_t *from, Size step, const int per_word, Size count)
{
    const int bits = 32 / per_word;
    Word word = 0;
    UNROLLED for (int f = 0; f < per_word; f++)
        if (f < count) word |= ((Word)from[f * step] & ((1u << bits) - 1)) << f * bits;
    return word;
}

/* Past the last sample stays whatever was there, and its sums are not used. */
AVX2 INLINE void pack(Panel z, Size first, Size count, const int per_word, Word *restrict packed)
{
    Size full = count / per_word, depth = ROUND_UP(count, per_word) / per_word, step = z.column_step;
    for (Size start = 0; start < z.n; start += BLOCK) {
        const int16_t *restrict from = (const int16_t *)z.values + start * z.row_step + first * step;
        Word *to = packed + start * depth;
        Size samples = MIN(BLOCK, z.n - start);
        if (z.row_step == 1)
            for (Size w = 0; w < full; w++)
                for (Size s = 0; s < samples; s++)
                    to[w * BLOCK + s] = word_of(from + w * per_word * step + s, step, per_word, per_word);
        else
            for (Size s = 0; s < samples; s++) {
                const void *row = from + s * z.row_step;
                int8_t bytes[4 * DEEPEST];
                if (per_word == 4) {
                    for (Size f = 0; f < count; f++) bytes[f] = from[s * z.row_step + f];
                    row = bytes;
                }
                UNROLLED for (Size w = 0; w < full; w++)
                    memcpy(to + w * BLOCK + s, (const char *)row + w * sizeof(Word), sizeof(Word));
            }
        for (Size s = 0; full < depth && s < samples; s++)
            to[full * BLOCK + s] = word_of(from + s * z.row_step + full * per_word * step, step,
                                           per_word, count % per_word);
    }
}

/* What the bias adds to each sum of a row: `bias` times the sum of the row's bytes. */
AVX2 static void find_excess(const Word *packed, Size n, Size depth, int bias, int32_t *excess)
{
    for (Size row = 0; row < n; row += BAND) {
        const Word *from = packed + row / BLOCK * BLOCK * depth + row % BLOCK;
        __m256i sum = _mm256_setzero_si256();
        for (Size w = 0; w < depth; w++) {
            __m256i two = _mm256_maddubs_epi16(_mm256_set1_epi8(1), *(const __m256i *)(from + w * BLOCK));
            sum = _mm256_add_epi32(sum, _mm256_madd_epi16(two, _mm256_set1_epi16(bias)));
        }
        _mm256_storeu_si256((__m256i *)(excess + row), sum);
    }
}

typedef struct { Tile *tile; Size n, depth; int bias; const int32_t *excess; } Stretch;

/* Add `unit` times the products of two packed stretches of features. */
AVX2 static void multiply(Stretch of, const Word *left, const Word *right, double unit, double *matrix)
{
    int32_t sums[BAND][BLOCK];
    for (Size chunk = 0; chunk < of.n; chunk += CHUNK)
        for (Size row = chunk; row < of.n; row += BAND)
            for (Size column = chunk; column <= row && column < chunk + CHUNK; column += BLOCK) {
                int rows = MIN(BAND, of.n - row), columns = MIN(BLOCK, row + BAND - column);
                fetch_tile(matrix + row * of.n + column, of.n, rows, columns);
                of.tile(left + row / BLOCK * BLOCK * of.depth + row % BLOCK, right + column * of.depth,
                        of.depth, of.bias, sums);
                for (int r = 0; r < rows; r++)
                    for (int c = 0; c < columns; c += BAND) {
                        double band[BAND];
                        __m128i excess = _mm_set1_epi32(of.bias ? of.excess[row + r] : 0);
                        UNROLLED for (int i = 0; i < BAND; i += 4) {
                            __m128i four = _mm_loadu_si128((const __m128i *)(sums[r] + c + i));
                            _mm256_storeu_pd(band + i, _mm256_cvtepi32_pd(_mm_sub_epi32(four, excess)) * unit);
                        }
                        add_band(matrix, of.n, row + r, column + c, band);
                    }
            }
}

/* Add Z Zᵀ, where -reach <= z <= reach. A reach of 128 or 32768 stands for -reach <= z < reach. */
AVX2 int add_whole(Panel z, int reach, double *matrix, int level)
{
    int has_vnni = level >= VNNI_LEVEL, is_wide = reach > LARGEST_PAIRED;
    int in_bytes = reach <= (has_vnni ? 128 : LARGEST_AVX2_BYTE), per_word = in_bytes ? 4 : 2;
    /* So many words' products fit in 32 bits. A wide value is multiplied by a byte at a time. */
    Size deepest = MIN(DEEPEST, INT32_MAX / (2 * reach * (is_wide ? 255 : reach)));
    Size padded = ROUND_UP(z.n, BLOCK);
    Word *packed = workspace(padded * (2 * deepest + 1) * sizeof(Word));
    if (!packed) return 0;
    Word *limbs = packed + padded * deepest;
    int32_t *excess = (int32_t *)(limbs + padded * deepest);
    Tile *tile = in_bytes ? (has_vnni ? bytes_vnni : bytes_avx2) : (has_vnni ? pairs_vnni : pairs_avx2);
    for (Size first = 0; first < z.width; first += per_word * deepest) {
        Size count = MIN(per_word * deepest, z.width - first), depth = ROUND_UP(count, per_word) / per_word;
        Stretch stretch = {tile, z.n, depth, in_bytes ? reach : 0, excess};
        if (in_bytes) {
            pack(z, first, count, 4, packed);
            find_excess(packed, z.n, depth, reach, excess);
        } else
            pack(z, first, count, 2, packed);
        if (is_wide) {
            for (Size i = 0; i < 2 * padded * depth; i++) ((Half *)limbs)[i] = ((Half *)packed)[i] >> 8;
            multiply(stretch, limbs, packed, 256, matrix);
            for (Size i = 0; i < padded * depth; i++) limbs[i] = packed[i] & 0x00FF00FF;
        }
        multiply(stretch, is_wide ? limbs : packed, packed, 1, matrix);
    }
    return 1;
}

/* Add each feature's sum and sum of squares, through partial sums of the type SUM. */
#define MOMENTS(NAME, SUM)                                                                        \
    AVX2 static void NAME(Panel z, int64_t *total, int64_t *squares)                              \
    {                                                                                             \
        enum { RUN = 512 };                                                                       \
        for (Size first = 0; first < z.width; first += RUN) {                                     \
            Size count = MIN(RUN, z.width - first);                                               \
            const int16_t *from = (const int16_t *)z.values + first * z.column_step;              \
            int32_t sum[RUN] = {0};                                                               \
            SUM square[RUN] = {0};                                                                \
            if (z.row_step == 1)                                                                  \
                for (Size f = 0; f < count; f++, from += z.column_step)                           \
                    for (Size s = 0; s < z.n; s++) sum[f] += from[s], square[f] += from[s] * from[s]; \
            else                                                                                  \
                for (Size s = 0; s < z.n; s++, from += z.row_step)                                \
                    for (Size f = 0; f < count; f++) sum[f] += from[f], square[f] += from[f] * from[f]; \
            for (Size f = 0; f < count; f++) total[first + f] += sum[f], squares[first + f] += square[f]; \
        }                                                                                         \
    }
MOMENTS(add_small_moments, int32_t)
MOMENTS(add_large_moments, int64_t)

/* For fewer than 65,536 samples. */
void add_moments(Panel z, int reach, int64_t *total, int64_t *squares)
{
    ((int64_t)reach * reach * z.n <= INT32_MAX ? add_small_moments : add_large_moments)(z, total, squares);
}
