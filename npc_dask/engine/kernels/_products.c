/* The inner loops, for x86 processors with AVX2 or AVX-512 VNNI: exact sums of products of
 * 16-bit integers, and the centring of floats.
 *
 * Optional: products.py and floats.py do the same with NumPy where this cannot be built or run.
 * A panel is samples by features, in C or Fortran order. Nothing here holds the GIL.
 */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000 /* one build serves Python 3.11 and later */
#include <Python.h>
#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#define AVX2 __attribute__((target("avx2,fma")))
#define VNNI __attribute__((target("avx512f,avx512vnni")))
#define UNROLLED _Pragma("GCC unroll 8")
#define MIN(a, b) ((a) < (b) ? (a) : (b))

enum {
    BLOCK = 32,     /* samples that are packed side by side */
    ROWS = 8,       /* a tile of products is ROWS by BLOCK */
    DEEPEST = 256,  /* pairs of features to a tile, so that a block stays in the first cache */
    CACHE_LINE = 64, /* bytes; packed blocks start on one */
};

typedef Py_ssize_t Size;
typedef struct { const int16_t *values; Size n, width, row_step, column_step; } Panel;
typedef union { int16_t features[2]; int32_t both; } Pair;
typedef void Tile(const Pair *rows, const Pair *block, Size depth, int32_t sums[ROWS][BLOCK]);

/* One instruction multiplies two features of a sample by those of many others, and adds. */
VNNI static void tile_vnni(const Pair *rows, const Pair *block, Size depth, int32_t sums[ROWS][BLOCK])
{
    __m512i left[ROWS], right[ROWS];
    UNROLLED for (int r = 0; r < ROWS; r++) left[r] = right[r] = _mm512_setzero_si512();
    for (Size at = 0; at < depth * BLOCK; at += BLOCK) {
        __m512i a = _mm512_loadu_si512(block + at), b = _mm512_loadu_si512(block + at + 16);
        UNROLLED for (int r = 0; r < ROWS; r++) {
            __m512i row = _mm512_set1_epi32(rows[at + r].both);
            left[r] = _mm512_dpwssd_epi32(left[r], row, a);
            right[r] = _mm512_dpwssd_epi32(right[r], row, b);
        }
    }
    UNROLLED for (int r = 0; r < ROWS; r++) {
        _mm512_storeu_si512(sums[r], left[r]);
        _mm512_storeu_si512(sums[r] + 16, right[r]);
    }
}

/* With half as many registers of half the width, a tile takes four parts of 4 by 16. */
AVX2 static void tile_avx2(const Pair *rows, const Pair *block, Size depth, int32_t sums[ROWS][BLOCK])
{
    for (int part = 0; part < 4; part++) {
        int top = part % 2 * 4, side = part / 2 * 16;
        __m256i left[4], right[4];
        UNROLLED for (int r = 0; r < 4; r++) left[r] = right[r] = _mm256_setzero_si256();
        for (Size at = 0; at < depth * BLOCK; at += BLOCK) {
            const __m256i *others = (const __m256i *)(block + at + side);
            __m256i a = _mm256_loadu_si256(others), b = _mm256_loadu_si256(others + 1);
            UNROLLED for (int r = 0; r < 4; r++) {
                __m256i row = _mm256_set1_epi32(rows[at + top + r].both);
                left[r] = _mm256_add_epi32(left[r], _mm256_madd_epi16(row, a));
                right[r] = _mm256_add_epi32(right[r], _mm256_madd_epi16(row, b));
            }
        }
        UNROLLED for (int r = 0; r < 4; r++) {
            _mm256_storeu_si256((__m256i *)(sums[top + r] + side), left[r]);
            _mm256_storeu_si256((__m256i *)(sums[top + r] + side + 8), right[r]);
        }
    }
}

/* Lay `count` features from `first` on out as [block of samples][pair of features][sample]. */
AVX2 static void pack(Panel z, Size first, Size count, Size depth, Pair *restrict packed)
{
    for (Size start = 0; start < z.n; start += BLOCK) {
        const int16_t *restrict from = z.values + start * z.row_step + first * z.column_step;
        Pair *to = packed + start * depth;
        Size samples = MIN(BLOCK, z.n - start), pairs = count / 2;
        if (z.row_step == 1)
            for (Size p = 0; p < pairs; p++)
                for (Size s = 0; s < samples; s++) {
                    to[p * BLOCK + s].features[0] = from[2 * p * z.column_step + s];
                    to[p * BLOCK + s].features[1] = from[(2 * p + 1) * z.column_step + s];
                }
        else
            for (Size s = 0; s < samples; s++)
                UNROLLED for (Size p = 0; p < pairs; p++)
                    memcpy(to + p * BLOCK + s, from + s * z.row_step + 2 * p, sizeof(Pair));
        for (Size s = 0; count % 2 && s < samples; s++)
            to[pairs * BLOCK + s] = (Pair){{from[s * z.row_step + (count - 1) * z.column_step], 0}};
    }
}

/* lower += Z Zᵀ on and below the diagonal. `deepest` pairs of products must fit in 32 bits. */
AVX2 static void add_products(Panel z, double *lower, char *memory, Size deepest, Tile *tile)
{
    int32_t sums[ROWS][BLOCK];
    Pair *packed = (Pair *)(memory + CACHE_LINE - (uintptr_t)memory % CACHE_LINE);
    for (Size first = 0; first < z.width; first += 2 * deepest) {
        Size count = MIN(2 * deepest, z.width - first), depth = (count + 1) / 2;
        pack(z, first, count, depth, packed);
        for (Size column = 0; column < z.n; column += BLOCK)
            for (Size row = column; row < z.n; row += ROWS) {
                /* Past the last sample lies whatever was there, and its sums are not used. */
                const Pair *rows = packed + row / BLOCK * BLOCK * depth + row % BLOCK;
                tile(rows, packed + column * depth, depth, sums);
                for (Size r = 0; r < MIN(ROWS, z.n - row); r++)
                    for (Size c = 0; c < MIN(BLOCK, z.n - column); c++)
                        lower[(row + r) * z.n + column + c] += sums[r][c];
            }
    }
}

/* Each feature's sum and sum of squares. `most` squares must fit in 32 bits. */
AVX2 static void add_moments(Panel z, double *total, double *squares, Size most)
{
    enum { RUN = 512 };
    for (Size start = 0; start < z.n; start += most)
        for (Size first = 0; first < z.width; first += RUN) {
            Size samples = MIN(most, z.n - start), count = MIN(RUN, z.width - first);
            const int16_t *from = z.values + start * z.row_step + first * z.column_step;
            int32_t sum[RUN] = {0}, square[RUN] = {0};
            if (z.row_step == 1)
                for (Size f = 0; f < count; f++, from += z.column_step)
                    for (Size s = 0; s < samples; s++) sum[f] += from[s], square[f] += from[s] * from[s];
            else
                for (Size s = 0; s < samples; s++, from += z.row_step)
                    for (Size f = 0; f < count; f++) sum[f] += from[f], square[f] += from[f] * from[f];
            for (Size f = 0; f < count; f++) total[first + f] += sum[f], squares[first + f] += square[f];
        }
}

/* matrix += 2F Zᵀ, for Z in Fortran order and a sparse F whose entries come in order of rows. */
AVX2 static void add_sparse(Panel z, double *matrix, const int64_t *rows, const int64_t *columns,
                            const double *fractions, Size count)
{
    for (Size first = 0, end = 0; first < count; first = end) {
        while (end < count && rows[end] == rows[first]) end++;
        double *to = matrix + rows[first] * z.n;
        Size start = 0;
        for (; start + BLOCK <= z.n; start += BLOCK) {
            __m256d sums[BLOCK / 4];
            UNROLLED for (int i = 0; i < BLOCK / 4; i++) sums[i] = _mm256_loadu_pd(to + start + 4 * i);
            for (Size gap = first; gap < end; gap++) {
                const int16_t *from = z.values + columns[gap] * z.n + start;
                __m256d twice = _mm256_set1_pd(2 * fractions[gap]);
                __builtin_prefetch(from + 4 * BLOCK);
                UNROLLED for (int i = 0; i < BLOCK / 4; i++) {
                    __m128i four = _mm_cvtepi16_epi32(_mm_loadl_epi64((const __m128i *)(from + 4 * i)));
                    sums[i] = _mm256_fmadd_pd(twice, _mm256_cvtepi32_pd(four), sums[i]);
                }
            }
            UNROLLED for (int i = 0; i < BLOCK / 4; i++) _mm256_storeu_pd(to + start + 4 * i, sums[i]);
        }
        for (Size gap = first; gap < end; gap++)
            for (Size s = start; s < z.n; s++) to[s] += 2 * fractions[gap] * z.values[columns[gap] * z.n + s];
    }
}

/* matrix += F Fᵀ, for a sparse F whose entries come in order of columns. */
static void add_sparse_square(Panel z, double *matrix, const int64_t *rows, const int64_t *columns,
                              const double *fractions, Size count)
{
    for (Size first = 0, end = 0; first < count; first = end) {
        while (end < count && columns[end] == columns[first]) end++;
        for (Size i = first; i < end; i++)
            for (Size j = first; j < end; j++) matrix[rows[i] * z.n + rows[j]] += fractions[i] * fractions[j];
    }
}

/* Convert, centre and square in two sweeps over a strip that stays in the cache. It gives up on a
 * NaN or an infinity. A sample's features lie together, and samples `step` bytes apart. */
#define CENTRE(NAME, TYPE)                                                                        \
    AVX2 static int NAME(const char *stored, Size n, Size width, Size step,                       \
                         double *restrict values, double *restrict mean, double *restrict squares) \
    {                                                                                             \
        for (Size first = 0; first < width; first += 512) {                                       \
            Size last = MIN(first + 512, width);                                                  \
            for (Size s = 0; s < n; s++) {                                                        \
                const TYPE *row = (const TYPE *)(stored + s * step);                              \
                for (Size f = first; f < last; f++) mean[f] += row[f];                            \
            }                                                                                     \
            for (Size f = first; f < last; f++)                                                   \
                if (!isfinite(mean[f] /= n)) return 0;                                            \
            for (Size s = 0; s < n; s++) {                                                        \
                const TYPE *row = (const TYPE *)(stored + s * step);                              \
                for (Size f = first; f < last; f++) {                                             \
                    double value = values[s * width + f] = row[f] - mean[f];                      \
                    squares[f] += value * value;                                                  \
                }                                                                                 \
            }                                                                                     \
        }                                                                                         \
        return 1;                                                                                 \
    }
CENTRE(centre_singles, float)
CENTRE(centre_doubles, double)

/* Python's side. `values` is the flat memory of a panel; products.py passes the right types. */

/* The kinds of argument, as PyArg_ParseTuple spells them. */
#define INPUT "y*"  /* Py_buffer, contiguous */
#define OUTPUT "w*" /* Py_buffer, contiguous and writable */
#define SIZE "n"    /* Size */
#define FLAG "p"    /* int, from a truth value */
#define NUMBER "i"  /* int */
#define OBJECT "O"  /* PyObject * */

#define RELEASE(...) release((Py_buffer *[]){__VA_ARGS__, NULL})

enum { NO_LEVEL, AVX2_LEVEL, VNNI_LEVEL };

static void release(Py_buffer **buffers)
{
    while (*buffers) PyBuffer_Release(*buffers++);
}

static int holds_doubles(const Py_buffer *buffer, Size count)
{
    return buffer->len == count * (Size)sizeof(double);
}

static Panel panel_of(const Py_buffer *values, Size n, int by_feature)
{
    Size width = n > 0 ? values->len / (Size)sizeof(int16_t) / n : 0;
    return (Panel){.values = values->buf, .n = n, .width = width,
                   .row_step = by_feature ? 1 : width, .column_step = by_feature ? n : 1};
}

static PyObject *size_error(void)
{
    return PyErr_Format(PyExc_ValueError, "the arrays' sizes do not match");
}

static PyObject *level(PyObject *module, PyObject *unused)
{
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return PyLong_FromLong(NO_LEVEL);
    return PyLong_FromLong(__builtin_cpu_supports("avx512vnni") ? VNNI_LEVEL : AVX2_LEVEL);
}

static PyObject *products(PyObject *module, PyObject *args)
{
    Py_buffer values, lower, packed;
    Size n, most_terms;
    int by_feature, chosen_level;
    if (!PyArg_ParseTuple(args, INPUT SIZE FLAG OUTPUT OUTPUT SIZE NUMBER,
                          &values, &n, &by_feature, &lower, &packed, &most_terms, &chosen_level))
        return NULL;
    Panel z = panel_of(&values, n, by_feature);
    Tile *tile = chosen_level >= VNNI_LEVEL ? tile_vnni : tile_avx2;
    int fits = n > 0 && holds_doubles(&lower, n * n) && most_terms >= 2
               && packed.len >= (n + BLOCK) * DEEPEST * (Size)sizeof(Pair) + CACHE_LINE;
    Py_BEGIN_ALLOW_THREADS
    if (fits) add_products(z, lower.buf, packed.buf, MIN(DEEPEST, most_terms / 2), tile);
    Py_END_ALLOW_THREADS
    RELEASE(&values, &lower, &packed);
    return fits ? Py_NewRef(Py_None) : size_error();
}

static PyObject *moments(PyObject *module, PyObject *args)
{
    Py_buffer values, found;
    Size n, most_terms;
    int by_feature;
    if (!PyArg_ParseTuple(args, INPUT SIZE FLAG OUTPUT SIZE,
                          &values, &n, &by_feature, &found, &most_terms))
        return NULL;
    Panel z = panel_of(&values, n, by_feature);
    double *total = found.buf;
    int fits = n > 0 && holds_doubles(&found, 2 * z.width) && most_terms >= 1;
    Py_BEGIN_ALLOW_THREADS
    if (fits) add_moments(z, total, total + z.width, most_terms);
    Py_END_ALLOW_THREADS
    RELEASE(&values, &found);
    return fits ? Py_NewRef(Py_None) : size_error();
}

static PyObject *gaps(PyObject *module, PyObject *args)
{
    Py_buffer values, matrix, rows, columns, fractions;
    Size n;
    int is_square;
    if (!PyArg_ParseTuple(args, INPUT SIZE FLAG OUTPUT INPUT INPUT INPUT,
                          &values, &n, &is_square, &matrix, &rows, &columns, &fractions))
        return NULL;
    Panel z = panel_of(&values, n, /* by_feature */ 1);
    const int64_t *row = rows.buf, *column = columns.buf;
    Size count = rows.len / (Size)sizeof(int64_t);
    int fits = n > 0 && holds_doubles(&matrix, n * n) && columns.len == rows.len
               && holds_doubles(&fractions, count);
    for (Size gap = 0; fits && gap < count; gap++)
        fits = row[gap] >= 0 && row[gap] < n && column[gap] >= 0 && column[gap] < z.width;
    Py_BEGIN_ALLOW_THREADS
    if (fits) (is_square ? add_sparse_square : add_sparse)(z, matrix.buf, row, column, fractions.buf, count);
    Py_END_ALLOW_THREADS
    RELEASE(&values, &matrix, &rows, &columns, &fractions);
    return fits ? Py_NewRef(Py_None) : size_error();
}

static PyObject *centre(PyObject *module, PyObject *args)
{
    PyObject *array;
    Py_buffer stored, centred, found;
    if (!PyArg_ParseTuple(args, OBJECT OUTPUT OUTPUT, &array, &centred, &found)) return NULL;
    if (PyObject_GetBuffer(array, &stored, PyBUF_RECORDS_RO)) { /* with its strides and type */
        RELEASE(&centred, &found);
        return NULL;
    }
    const char *type = stored.format + (stored.format[0] == '<');
    int is_single = !strcmp(type, "f"), is_double = !strcmp(type, "d"), fits = 1, done = 0;
    if (stored.ndim == 2 && (is_single || is_double) && stored.strides[1] == stored.itemsize) {
        Size n = stored.shape[0], width = stored.shape[1], step = stored.strides[0];
        double *mean = found.buf;
        fits = holds_doubles(&centred, n * width) && holds_doubles(&found, 2 * width);
        Py_BEGIN_ALLOW_THREADS
        if (fits)
            done = (is_single ? centre_singles : centre_doubles)(stored.buf, n, width, step,
                                                                 centred.buf, mean, mean + width);
        Py_END_ALLOW_THREADS
    }
    RELEASE(&stored, &centred, &found);
    return fits ? PyBool_FromLong(done) : size_error();
}

static PyMethodDef methods[] = {
    {"level", level, METH_NOARGS, "level(): 0 if this processor cannot run it, 1 with AVX2, 2 with VNNI."},
    {"products", products, METH_VARARGS,
     "products(values, n, by_feature, lower, packed, most_terms, level): add Z Z' to lower."},
    {"moments", moments, METH_VARARGS,
     "moments(values, n, by_feature, found, most_terms): add sums over sums of squares to found."},
    {"gaps", gaps, METH_VARARGS,
     "gaps(values, n, is_square, matrix, rows, columns, fractions): add F F', or else 2F Z'."},
    {"centre", centre, METH_VARARGS,
     "centre(stored, centred, found): False if the panel is not finite floats in C order."},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_products", .m_methods = methods};

PyMODINIT_FUNC PyInit__products(void) { return PyModuleDef_Init(&definition); }
