/* Python's side of the inner loops: it checks each array's type and size, and lets go of the GIL. */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000 /* one build serves Python 3.11 and later */
#include <Python.h>
#include <pthread.h>

#include "loops.h"

enum { CACHE_LINE = 64, MOST_ARRAYS = 5 };

/* Fresh pages cost more than packing does, so each thread keeps its workspace. Its size is in
 * the cache line before it. */
static pthread_key_t kept_workspace;

void *workspace(Size bytes)
{
    Size *kept = pthread_getspecific(kept_workspace);
    if (!kept || *kept < bytes) {
        free(kept);
        kept = aligned_alloc(CACHE_LINE, ROUND_UP(bytes, CACHE_LINE) + CACHE_LINE);
        pthread_setspecific(kept_workspace, kept);
        if (!kept) return NULL;
        *kept = bytes;
    }
    return (char *)kept + CACHE_LINE;
}

/* The arrays of one call. After the first that does not fit, the rest are not looked at. */
typedef struct { Py_buffer buffers[MOST_ARRAYS]; int count, fits; } Call;

static const Py_buffer *borrow(Call *call, PyObject *array, int flags)
{
    Py_buffer *buffer = call->buffers + call->count;
    if (!call->fits || PyObject_GetBuffer(array, buffer, flags)) return call->fits = 0, NULL;
    call->count++;
    return buffer;
}

static char type_of(const Py_buffer *buffer)
{
    const char *type = buffer->format + (strchr("<=@", buffer->format[0]) != NULL);
    return *type == 'l' && buffer->itemsize == 8 ? 'q' : *type;
}

/* The memory of a contiguous array of `count` values of a type. */
static void *flat(Call *call, PyObject *array, char type, Size count, int flags)
{
    const Py_buffer *buffer = borrow(call, array, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags);
    call->fits = buffer && type_of(buffer) == type && buffer->len == count * buffer->itemsize;
    return call->fits ? buffer->buf : NULL;
}

/* A panel of the type, or of any if that is 0. */
static Panel panel(Call *call, PyObject *array, char type)
{
    const Py_buffer *buffer = borrow(call, array, PyBUF_RECORDS_RO);
    call->fits = buffer && buffer->ndim == 2 && buffer->shape[0] > 0 && (!type || type_of(buffer) == type);
    if (!call->fits) return (Panel){0};
    Size n = buffer->shape[0], width = buffer->shape[1], size = buffer->itemsize;
    Panel found = {buffer->buf, n, width, n > 1 && width ? buffer->strides[0] / size : 1,
                   width > 1 ? buffer->strides[1] / size : 1};
    call->fits = found.row_step == 1 || found.column_step == 1;
    return found;
}

static double *square(Call *call, PyObject *array, Size n)
{
    return flat(call, array, 'd', n * n, PyBUF_WRITABLE);
}

static Entries entries(Call *call, PyObject *arrays[3], Size n, Size width)
{
    Entries f = {.count = call->fits ? PyObject_Length(arrays[0]) : 0};
    call->fits &= f.count >= 0 && f.count <= INT32_MAX;
    f.rows = flat(call, arrays[0], 'q', f.count, 0);
    f.columns = flat(call, arrays[1], 'q', f.count, 0);
    f.values = flat(call, arrays[2], 'd', f.count, 0);
    for (Size i = 0; call->fits && i < f.count; i++)
        call->fits = f.rows[i] >= 0 && f.rows[i] < n && f.columns[i] >= 0 && f.columns[i] < width;
    return f;
}

static PyObject *finish(Call *call, int had_memory)
{
    while (call->count) PyBuffer_Release(call->buffers + --call->count);
    if (PyErr_Occurred()) return NULL;
    if (!call->fits) return PyErr_Format(PyExc_ValueError, "the arrays' types or sizes do not match");
    return had_memory ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

#define RUN(CALL, WORK)                                                                           \
    int had_memory = 1;                                                                           \
    Py_BEGIN_ALLOW_THREADS                                                                        \
    if (CALL.fits) had_memory = WORK;                                                             \
    Py_END_ALLOW_THREADS                                                                          \
    return finish(&CALL, had_memory)

static int best_level(void)
{
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return NO_LEVEL;
    return __builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") ? VNNI_LEVEL : AVX2_LEVEL;
}

static PyObject *py_level(PyObject *module, PyObject *unused) { return PyLong_FromLong(best_level()); }

static PyObject *py_centre(PyObject *module, PyObject *args)
{
    PyObject *stored, *values, *holes, *found;
    if (!PyArg_ParseTuple(args, "OOOO", &stored, &values, &holes, &found)) return NULL;
    Call call = {.fits = 1};
    Panel x = panel(&call, stored, 0);
    Centre *centre = call.fits ? centre_for(type_of(call.buffers)) : NULL;
    call.fits = centre != NULL;
    double *centred = flat(&call, values, 'd', x.n * x.width, PyBUF_WRITABLE);
    uint8_t *mask = flat(&call, holes, '?', x.n * x.width, PyBUF_WRITABLE);
    double *moments = flat(&call, found, 'd', 3 * x.width, PyBUF_WRITABLE);
    RUN(call, (centre(x, centred, mask, moments), 1));
}

static PyObject *py_doubles(PyObject *module, PyObject *args)
{
    PyObject *values, *factors, *sum;
    int level;
    if (!PyArg_ParseTuple(args, "OOOi", &values, &factors, &sum, &level)) return NULL;
    Call call = {.fits = 1};
    Panel x = panel(&call, values, 'd');
    call.fits &= x.row_step == 1;
    const double *by_feature = flat(&call, factors, 'd', x.width, 0);
    double *matrix = square(&call, sum, x.n);
    RUN(call, add_doubles(x, by_feature, matrix, level));
}

static PyObject *py_moments(PyObject *module, PyObject *args)
{
    PyObject *values, *found;
    int reach;
    if (!PyArg_ParseTuple(args, "OiO", &values, &reach, &found)) return NULL;
    Call call = {.fits = 1};
    Panel z = panel(&call, values, 'h');
    call.fits &= z.n <= UINT16_MAX;
    int64_t *total = flat(&call, found, 'q', 2 * z.width, PyBUF_WRITABLE);
    RUN(call, (add_moments(z, reach, total, total + z.width), 1));
}

static PyObject *py_whole(PyObject *module, PyObject *args)
{
    PyObject *values, *sum;
    int reach, level;
    if (!PyArg_ParseTuple(args, "OiOi", &values, &reach, &sum, &level)) return NULL;
    Call call = {.fits = reach > 0 && reach <= -INT16_MIN};
    Panel z = panel(&call, values, 'h');
    double *matrix = square(&call, sum, z.n);
    RUN(call, add_whole(z, reach, matrix, level));
}

static PyObject *py_levels(PyObject *module, PyObject *args)
{
    PyObject *values, *levels, *sum;
    int level;
    if (!PyArg_ParseTuple(args, "OOOi", &values, &levels, &sum, &level)) return NULL;
    Call call = {.fits = 1};
    Panel z = panel(&call, values, 'h');
    call.fits &= z.row_step == 1;
    const double *by_feature = flat(&call, levels, 'd', 4 * z.width, 0);
    double *matrix = square(&call, sum, z.n);
    RUN(call, add_levels(z, by_feature, matrix, level));
}

static PyObject *py_entries(PyObject *module, PyObject *args)
{
    PyObject *parts[3], *sum;
    Py_ssize_t n, width;
    if (!PyArg_ParseTuple(args, "(OOO)(nn)O", parts, parts + 1, parts + 2, &n, &width, &sum)) return NULL;
    Call call = {.fits = n > 0 && n <= UINT16_MAX && width >= 0};
    Entries f = entries(&call, parts, n, width);
    double *matrix = square(&call, sum, n);
    RUN(call, add_entries(f, n, width, matrix));
}

static PyObject *py_mixed(PyObject *module, PyObject *args)
{
    PyObject *parts[3], *values, *sum;
    if (!PyArg_ParseTuple(args, "(OOO)OO", parts, parts + 1, parts + 2, &values, &sum)) return NULL;
    Call call = {.fits = 1};
    Panel z = panel(&call, values, 'h');
    call.fits &= z.row_step == 1;
    Entries f = entries(&call, parts, z.n, z.width);
    double *matrix = square(&call, sum, z.n);
    RUN(call, add_mixed(f, z, matrix));
}

static Panel calls(Call *call, PyObject *array)
{
    Panel z = panel(call, array, 'b');
    call->fits &= z.row_step == 1;
    return z;
}

static PyObject *py_count_calls(PyObject *module, PyObject *args)
{
    PyObject *stored, *found;
    if (!PyArg_ParseTuple(args, "OO", &stored, &found)) return NULL;
    Call call = {.fits = 1};
    Panel z = calls(&call, stored);
    void *counts = flat(&call, found, 'q', 4 * z.width, PyBUF_WRITABLE);
    RUN(call, (count_calls(z, counts), 1));
}

static PyObject *py_look_up_calls(PyObject *module, PyObject *args)
{
    PyObject *stored, *levels, *found;
    if (!PyArg_ParseTuple(args, "OOO", &stored, &levels, &found)) return NULL;
    Call call = {.fits = 1};
    Panel z = calls(&call, stored);
    const void *by_feature = flat(&call, levels, 'f', 4 * z.width, 0);
    float *values = flat(&call, found, 'f', z.n * z.width, PyBUF_WRITABLE);
    RUN(call, (look_up_calls(z, by_feature, values), 1));
}

static PyObject *py_call_product(PyObject *module, PyObject *args)
{
    PyObject *stored, *levels, *block, *found;
    Py_ssize_t columns;
    if (!PyArg_ParseTuple(args, "OOOnO", &stored, &levels, &block, &columns, &found)) return NULL;
    Call call = {.fits = columns > 0 && columns <= UINT16_MAX};
    Panel z = calls(&call, stored);
    const void *by_feature = flat(&call, levels, 'f', 4 * z.width, 0);
    const float *strips = flat(&call, block, 'f', z.n * ROUND_UP(columns, COLUMNS), 0);
    double *sum = flat(&call, found, 'd', z.n * columns, PyBUF_WRITABLE);
    RUN(call, add_call_product(z, by_feature, strips, columns, sum));
}

static PyMethodDef methods[] = {
    {"level", py_level, METH_NOARGS, "level(): 0 if this processor cannot run it, 1 with AVX2, 2 with VNNI."},
    {"centre", py_centre, METH_VARARGS, "centre(stored, values, holes, found): see doubles.c."},
    {"doubles", py_doubles, METH_VARARGS, "doubles(values, factors, matrix, level): see doubles.c."},
    {"moments", py_moments, METH_VARARGS, "moments(values, reach, found): see whole.c."},
    {"whole", py_whole, METH_VARARGS, "whole(values, reach, matrix, level): see whole.c."},
    {"levels", py_levels, METH_VARARGS, "levels(values, levels, matrix, level): see lookups.c."},
    {"entries", py_entries, METH_VARARGS, "entries(entries, shape, matrix): see entries.c."},
    {"mixed", py_mixed, METH_VARARGS, "mixed(entries, values, matrix): see entries.c."},
    {"count_calls", py_count_calls, METH_VARARGS, "count_calls(calls, counts): see calls.c."},
    {"look_up_calls", py_look_up_calls, METH_VARARGS, "look_up_calls(calls, levels, values): see calls.c."},
    {"call_product", py_call_product, METH_VARARGS, "call_product(calls, levels, strips, columns, sum): see calls.c."},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_products", .m_methods = methods};

PyMODINIT_FUNC PyInit__products(void)
{
    if (pthread_key_create(&kept_workspace, free)) return PyErr_NoMemory();
    return PyModuleDef_Init(&definition);
}
