/* Sums over hard genotype calls: bytes from -1 to 2, whose last two bits choose among a feature's
 * four `levels`. The samples of a feature lie together.
 *
 * For Z Zᵀ Q, four features make one pattern per sample. The rows of Q are added up by pattern, and
 * each pattern's share of the product is worked out once: two additions in place of eight products.
 */
#include "loops.h"

enum {
    GROUP = 4,             /* features, of two bits each */
    PATTERNS = 256,
    TABLE = PATTERNS + 11, /* rows; so padded, the tables fall into different sets of the cache */
    ROUND = 4,             /* groups, whose usual patterns stay in the first cache */
    GROUPS = 32,           /* between additions to the sum */
    CHUNK = 1024,          /* samples, whose rows stay in the second cache */
};

typedef struct { __m256 low, high; } Row; /* COLUMNS floats */

AVX2 INLINE Row plus(Row a, Row b) { return (Row){a.low + b.low, a.high + b.high}; }
AVX2 INLINE Row times(float factor, Row a) { return (Row){factor * a.low, factor * a.high}; }
INLINE const int8_t *calls_of(Panel z, Size feature) { return (const int8_t *)z.values + feature * z.column_step; }

AVX2 void count_calls(Panel z, int64_t (*counts)[4])
{
    for (Size f = 0; f < z.width; f++)
        for (Size start = 0; start < z.n; start += 224) { /* so many fit a count of one byte */
            const int8_t *calls = calls_of(z, f) + start;
            uint8_t zeros = 0, ones = 0, twos = 0, missing = 0;
            for (Size s = 0; s < MIN(224, z.n - start); s++)
                zeros += calls[s] == 0, ones += calls[s] == 1, twos += calls[s] == 2, missing += calls[s] == -1;
            counts[f][0] += zeros, counts[f][1] += ones, counts[f][2] += twos, counts[f][3] += missing;
        }
}

AVX2 void look_up_calls(Panel z, const float (*levels)[4], float *values)
{
    for (Size f = 0; f < z.width; f++, values += z.n) {
        const int8_t *calls = calls_of(z, f);
        __m256 own = _mm256_broadcast_ps((const __m128 *)levels[f]);
        Size s = 0;
        for (; s + 8 <= z.n; s += 8) {
            __m256i chosen = _mm256_cvtepi8_epi32(_mm_loadl_epi64((const __m128i *)(calls + s)));
            _mm256_storeu_ps(values + s, _mm256_permutevar_ps(own, chosen));
        }
        for (; s < z.n; s++) values[s] = levels[f][calls[s] & 3];
    }
}

/* From the sum of Q's rows for each pattern to what a sample with that pattern gets. */
AVX2 static void turn(Row *table, const float levels[GROUP][4])
{
    Row halves[2][16] = {0};
    for (int p = 0; p < PATTERNS; p++) {
        halves[0][p & 15] = plus(halves[0][p & 15], table[p]);
        halves[1][p >> 4] = plus(halves[1][p >> 4], table[p]);
    }
    for (int h = 0; h < 2; h++) {
        const float *first = levels[2 * h], *second = levels[2 * h + 1];
        Row one = {0}, other = {0};
        for (int p = 0; p < 16; p++) {
            one = plus(one, times(first[p & 3], halves[h][p]));
            other = plus(other, times(second[p >> 2], halves[h][p]));
        }
        for (int p = 0; p < 16; p++) halves[h][p] = plus(times(first[p & 3], one), times(second[p >> 2], other));
    }
    for (int p = 0; p < PATTERNS; p++) table[p] = plus(halves[0][p & 15], halves[1][p >> 4]);
}

/* One strip of columns, for the groups whose patterns are given. */
AVX2 static void add_strip(const uint8_t *patterns, Size n, int groups, const float (*levels)[GROUP][4],
                           const float *strip, Row (*tables)[TABLE], double *sum, Size columns, Size step)
{
    memset(tables, 0, groups * sizeof *tables);
    for (Size start = 0; start < n; start += CHUNK)
        for (int g = 0; g < groups; g += ROUND)
            for (Size s = start; s < MIN(n, start + CHUNK); s++) {
                Row row = {_mm256_loadu_ps(strip + s * COLUMNS), _mm256_loadu_ps(strip + s * COLUMNS + 8)};
                UNROLLED for (int r = 0; r < ROUND; r++) {
                    Row *to = tables[g + r] + patterns[(g + r) * n + s];
                    *to = plus(*to, row);
                }
            }
    for (int g = 0; g < groups; g++) turn(tables[g], levels[g]);
    Row *rows = tables[GROUPS];
    for (Size start = 0; start < n; start += CHUNK) {
        Size count = MIN(CHUNK, n - start);
        memset(rows, 0, count * sizeof *rows);
        for (int g = 0; g < groups; g += ROUND)
            for (Size s = 0; s < count; s++) {
                Row row = rows[s];
                UNROLLED for (int r = 0; r < ROUND; r++)
                    row = plus(row, tables[g + r][patterns[(g + r) * n + start + s]]);
                rows[s] = row;
            }
        for (Size s = 0; s < count; s++) {
            float row[COLUMNS];
            memcpy(row, rows + s, sizeof row);
            for (Size c = 0; c < columns; c++) sum[(start + s) * step + c] += row[c];
        }
    }
}

AVX2 int add_call_product(Panel z, const float (*levels)[4], const float *strips, Size columns, double *sum)
{
    Size n_rows = GROUPS * TABLE + CHUNK;
    Row *rows = workspace(n_rows * sizeof(Row) + GROUPS * z.n);
    if (!rows) return 0;
    uint8_t *patterns = (uint8_t *)(rows + n_rows);
    for (Size first = 0; first < z.width; first += GROUPS * GROUP) {
        Size features = MIN(GROUPS * GROUP, z.width - first), n = z.n;
        int groups = ROUND_UP(features, ROUND * GROUP) / GROUP;
        float own[GROUPS][GROUP][4] = {0};
        memcpy(own, levels + first, features * sizeof *levels);
        for (int g = 0; g < groups; g++) {
            const int8_t *calls[GROUP]; /* beyond the last feature any will do, since the levels are 0 */
            for (int f = 0; f < GROUP; f++) calls[f] = calls_of(z, first + MIN(g * GROUP + f, features - 1));
            uint8_t *restrict to = patterns + g * n;
            for (Size s = 0; s < n; s++)
                to[s] = (calls[0][s] & 3) | (calls[1][s] & 3) << 2 | (calls[2][s] & 3) << 4 | (calls[3][s] & 3) << 6;
        }
        for (Size column = 0; column < columns; column += COLUMNS)
            add_strip(patterns, n, groups, own, strips + column * n, (Row(*)[TABLE])rows, sum + column,
                      MIN(COLUMNS, columns - column), columns);
    }
    return 1;
}
