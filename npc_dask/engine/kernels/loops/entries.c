/* Products of a sparse matrix F. They go row by row, so that one row of the sum is in the cache. */
#include "loops.h"

/* Sort positions by their keys, below `kinds`. Those of key k are from starts[k] to starts[k + 1]. */
static void sort_by(const int64_t *keys, Size count, Size kinds, int32_t *starts, int32_t *order)
{
    memset(starts, 0, (kinds + 1) * sizeof *starts);
    for (Size i = 0; i < count; i++) starts[keys[i]]++;
    for (Size k = 0; k < kinds; k++) starts[k + 1] += starts[k];
    for (Size i = count - 1; i >= 0; i--) order[--starts[keys[i]]] = i;
}

/* Add F Fᵀ, for fewer than 65,536 samples. Each pair of a column's entries counts twice, in the
 * row of the later one. */
AVX2 int add_entries(Entries f, Size n, Size width, double *matrix)
{
    enum { AHEAD = 4 }; /* entries whose columns are on their way to the cache */
    typedef struct { int32_t first, own; } Span; /* of an entry's column, up to the entry itself */
    double *values = workspace((f.count + AHEAD) * (sizeof(double) + sizeof(Span) + 2 * sizeof(int32_t) + sizeof(uint16_t))
                               + (n + width + 2) * sizeof(int32_t));
    if (!values) return 0;
    Span *spans = (Span *)(values + f.count);
    int32_t *place = (int32_t *)(spans + f.count + AHEAD), *order = place + f.count;
    int32_t *column_starts = order + f.count, *row_starts = column_starts + width + 1;
    uint16_t *rows = (uint16_t *)(row_starts + n + 1);
    sort_by(f.columns, f.count, width, column_starts, order);
    for (Size i = 0; i < f.count; i++) rows[i] = f.rows[order[i]], values[i] = f.values[order[i]], place[order[i]] = i;
    sort_by(f.rows, f.count, n, row_starts, order);
    for (Size i = 0; i < f.count; i++) spans[i] = (Span){column_starts[f.columns[order[i]]], place[order[i]]};
    memset(spans + f.count, 0, AHEAD * sizeof(Span));
    for (Size row = 0; row < n; row++) {
        double *to = matrix + row * n;
        Size fetched = 0;
        for (Size i = row_starts[row]; i < row_starts[row + 1]; i++) {
            Span span = spans[i], next = spans[i + AHEAD];
            for (Size at = next.first; at <= next.own; at += 8) __builtin_prefetch(values + at);
            for (Size at = next.first; at <= next.own; at += 32) __builtin_prefetch(rows + at);
            /* The next row of the sum is fetched bit by bit. */
            for (Size end = MIN(fetched + span.own - span.first, row); fetched < end; fetched += 8)
                __builtin_prefetch(to + n + fetched, 1, 2);
            double own = values[span.own], twice = 2 * own;
            _Pragma("GCC unroll 4") for (Size other = span.first; other < span.own; other++)
                to[rows[other]] += twice * values[other];
            to[row] += own * own;
        }
    }
    return 1;
}

/* Add 2F Zᵀ, for 16-bit integers Z in Fortran order. */
AVX2 int add_mixed(Entries f, Panel z, double *matrix)
{
    enum { RUN = 32 };
    int32_t *order = workspace((f.count + z.n + 1) * sizeof(int32_t));
    if (!order) return 0;
    int32_t *starts = order + f.count;
    const int16_t *values = z.values;
    sort_by(f.rows, f.count, z.n, starts, order);
    for (Size row = 0; row < z.n; row++) {
        const int32_t *first = order + starts[row], *end = order + starts[row + 1];
        double *to = matrix + row * z.n;
        Size start = 0;
        for (; first < end && start + RUN <= z.n; start += RUN) {
            __m256d sums[RUN / 4];
            UNROLLED for (int i = 0; i < RUN / 4; i++) sums[i] = _mm256_loadu_pd(to + start + 4 * i);
            for (const int32_t *entry = first; entry < end; entry++) {
                const int16_t *from = values + f.columns[*entry] * z.column_step + start;
                __m256d twice = _mm256_set1_pd(2 * f.values[*entry]);
                __builtin_prefetch(from + 4 * RUN);
                UNROLLED for (int i = 0; i < RUN / 4; i++) {
                    __m128i four = _mm_cvtepi16_epi32(_mm_loadl_epi64((const __m128i *)(from + 4 * i)));
                    sums[i] = _mm256_fmadd_pd(twice, _mm256_cvtepi32_pd(four), sums[i]);
                }
            }
            UNROLLED for (int i = 0; i < RUN / 4; i++) _mm256_storeu_pd(to + start + 4 * i, sums[i]);
        }
        for (const int32_t *entry = first; entry < end; entry++)
            for (Size s = start; s < z.n; s++)
                to[s] += 2 * f.values[*entry] * values[f.columns[*entry] * z.column_step + s];
    }
    return 1;
}
