/* Pruning of hard calls, 64 samples to a word. Optional: linkage.py does the same with NumPy.
 *
 * A variant is three planes of bits: homozygous, two copies, called. Its values are taken as
 * -1, 0 and 1, which changes no correlation. Nothing here holds the GIL.
 */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000 /* one build serves Python 3.11 and later */
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#if defined(__x86_64__)
#include <emmintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define ONES(word) ((int64_t)__builtin_popcountll(word))

typedef Py_ssize_t Size;
typedef struct {
    const uint64_t *hom, *two, *called;
    double sum, spread, n_missing; /* with 0 where missing; spread is the centred sum of squares */
    int64_t place, reach;     /* reach is the greatest place of this and all earlier kept ones */
    Size row;
} Variant;
typedef struct {
    const uint64_t *planes;
    const int64_t *places;
    const double *ranks;
    uint8_t *keep;
    Variant *kept;
    Size count, settled, words, n;
    int64_t span;
    double limit;
} Work;

/* Whether r squared, over the samples called in both, is above the limit. */
INLINE int are_linked(const Variant *x, const Variant *y, Size words, double n, double limit)
{
    int64_t products = 0;
    for (Size w = 0; w < words; w++) {
        uint64_t both = x->hom[w] & y->hom[w];
        products += ONES(both) - 2 * ONES(both & (x->two[w] ^ y->two[w]));
    }
    /* Leaving a sample out moves the covariance by at most 2 and a spread by at most 4, so most
     * pairs are cleared without the five further counts. The last n covers rounding. */
    double n_missing = x->n_missing + y->n_missing, most = fabs(n * products - x->sum * y->sum) + n * (2 * n_missing + 1);
    double least_x = x->spread - 4 * n_missing, least_y = y->spread - 4 * n_missing;
    if (least_x > 0 && least_y > 0 && most * most <= limit * n * n * least_x * least_y) return 0;

    int64_t shared = 0, xx = 0, yy = 0, x_twos = 0, y_twos = 0;
    for (Size w = 0; w < words; w++) {
        shared += ONES(x->called[w] & y->called[w]);
        xx += ONES(x->hom[w] & y->called[w]);
        yy += ONES(y->hom[w] & x->called[w]);
        x_twos += ONES(x->two[w] & y->called[w]);
        y_twos += ONES(y->two[w] & x->called[w]);
    }
    int64_t x_sum = 2 * x_twos - xx, y_sum = 2 * y_twos - yy;
    double together = shared * products - x_sum * y_sum;
    double x_spread = shared * xx - x_sum * x_sum, y_spread = shared * yy - y_sum * y_sum;
    return together * together > limit * (x_spread * y_spread);
}

INLINE void thin_all(const Work *work)
{
    Size words = work->words, n_kept = 0;
    double n = work->n;
    for (Size at = 0; at < work->count; at++) {
        const uint64_t *planes = work->planes + 3 * words * at;
        Variant x = {planes, planes + words, planes + 2 * words, .place = work->places[at], .row = at};
        int64_t homs = 0, twos = 0, called = 0;
        for (Size w = 0; w < words; w++) {
            homs += ONES(x.hom[w]);
            twos += ONES(x.two[w]);
            called += ONES(x.called[w]);
        }
        x.sum = 2 * twos - homs, x.spread = homs - x.sum * x.sum / n, x.n_missing = n - called;
        int stays = 1;
        /* The nearest first, since they are the likeliest to end the search. */
        for (Size k = at < work->settled ? 0 : n_kept; k-- > 0 && stays;) {
            Variant *y = work->kept + k;
            if (y->reach < x.place - work->span) break;
            if (llabs(y->place - x.place) > work->span || !are_linked(&x, y, words, n, work->limit))
                continue;
            if ((stays = work->ranks[at] > work->ranks[y->row])) {
                work->keep[y->row] = 0;
                memmove(y, y + 1, sizeof(Variant) * (--n_kept - k));
            }
        }
        if (!(work->keep[at] = stays)) continue;
        x.reach = n_kept && work->kept[n_kept - 1].reach > x.place ? work->kept[n_kept - 1].reach : x.place;
        work->kept[n_kept++] = x;
    }
}

#if defined(__x86_64__)
__attribute__((target("avx512f,avx512vl,avx512vpopcntdq,popcnt")))
static void thin_wide(const Work *work) { thin_all(work); }
__attribute__((target("popcnt"))) static void thin_narrow(const Work *work) { thin_all(work); }
#endif

static void thin_fastest(const Work *work)
{
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512vpopcntdq") && __builtin_cpu_supports("avx512vl"))
        thin_wide(work);
    else if (__builtin_cpu_supports("popcnt"))
        thin_narrow(work);
    else
#endif
        thin_all(work);
}

static PyObject *thin(PyObject *module, PyObject *arguments)
{
    Py_buffer planes, places, ranks, keep;
    Work work;
    long long span;
    if (!PyArg_ParseTuple(arguments, "y*y*y*w*nnLd", &planes, &places, &ranks, &keep,
                          &work.settled, &work.n, &span, &work.limit))
        return NULL;
    work.planes = planes.buf, work.places = places.buf, work.ranks = ranks.buf;
    work.keep = keep.buf, work.span = span;
    work.count = keep.len, work.words = keep.len ? planes.len / keep.len / 24 : 0;
    if (planes.len != 24 * work.words * work.count || places.len != 8 * work.count
        || ranks.len != places.len) {
        PyErr_SetString(PyExc_ValueError, "the arrays differ in length");
    } else if (!(work.kept = malloc(sizeof(Variant) * (work.count + 1)))) {
        PyErr_NoMemory();
    } else {
        Py_BEGIN_ALLOW_THREADS
        thin_fastest(&work);
        Py_END_ALLOW_THREADS
        free(work.kept);
    }
    PyBuffer_Release(&planes), PyBuffer_Release(&places);
    PyBuffer_Release(&ranks), PyBuffer_Release(&keep);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

/* Set the bits of the samples with 0, 2 and 1 copies, in three planes of so many bytes. */
static void mark_row(const int8_t *calls, Size n, uint8_t *planes, Size bytes)
{
    static const int8_t copies[3] = {0, 2, 1};
    for (int p = 0; p < 3; p++, planes += bytes) {
        Size at = 0;
#if defined(__x86_64__)
        for (__m128i wanted = _mm_set1_epi8(copies[p]); at + 16 <= n; at += 16) {
            __m128i some = _mm_loadu_si128((const __m128i *)(calls + at));
            uint16_t bits = _mm_movemask_epi8(_mm_cmpeq_epi8(some, wanted));
            memcpy(planes + at / 8, &bits, 2);
        }
#endif
        for (; at < n; at++) planes[at / 8] |= (calls[at] == copies[p]) << at % 8;
    }
}

static PyObject *mark(PyObject *module, PyObject *arguments)
{
    Py_buffer calls, planes;
    Size count;
    if (!PyArg_ParseTuple(arguments, "y*w*n", &calls, &planes, &count)) return NULL;
    Size n = count > 0 ? calls.len / count : 0, bytes = count > 0 ? planes.len / count / 3 : 0;
    if (8 * bytes < n) {
        PyErr_SetString(PyExc_ValueError, "the planes are too short");
    } else {
        Py_BEGIN_ALLOW_THREADS
        for (Size row = 0; row < count; row++)
            mark_row((int8_t *)calls.buf + row * n, n, (uint8_t *)planes.buf + 3 * row * bytes, bytes);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&calls), PyBuffer_Release(&planes);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef functions[] = {
    {"thin", thin, METH_VARARGS, "thin(planes, places, ranks, keep, settled, n, span, limit)"},
    {"mark", mark, METH_VARARGS, "mark(calls, planes, count)"},
    {NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_linkage", NULL, 0, functions};

PyMODINIT_FUNC PyInit__linkage(void) { return PyModule_Create(&definition); }
