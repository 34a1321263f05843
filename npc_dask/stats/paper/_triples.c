/* The sums of the triples test. Optional: skewness.py does the same with NumPy, far more slowly. */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000 /* one build serves Python 3.11 and later */
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>

enum { CELLS_PER_VALUE = 24 };

/* A grid over the values' range. A cell holds twice the number of values below it, plus 1 if it is
 * crowded with several; so most questions need one comparison, and no hard branch. */
typedef struct { const int64_t *y; int32_t *cells; int64_t last; int shift; } Grid;

/* The number of values below x, plus the number at or below it. */
static inline int64_t place(Grid grid, int64_t x)
{
    int64_t cell = ((x - grid.y[0]) >> grid.shift) + 1;
    cell = cell < 0 ? 0 : cell > grid.last ? grid.last : cell;
    int32_t held = grid.cells[cell];
    if (__builtin_expect(!(held & 1), 1))
        return held + (grid.y[held >> 1] < x) + (grid.y[held >> 1] <= x);
    int64_t total = 0;
    for (int64_t bound = x; bound <= x + 1; bound++) {
        int64_t low = held >> 1, size = (grid.cells[cell + 1] >> 1) - low;
        for (; size > 1; size -= size / 2) low += grid.y[low + size / 2] < bound ? size / 2 : 0;
        total += low + (grid.y[low] < bound);
    }
    return total;
}

/* sum_pairs(y, sums): y is n sorted even values of at most 2**60 in size, then one that is larger
 * than any. Add the sum of B_st over t to sums[s], and write the sum of its squares over t > s to
 * sums[n + s]. Both are int64. */
static PyObject *sum_pairs(PyObject *self, PyObject *arguments)
{
    Py_buffer values, out;
    if (!PyArg_ParseTuple(arguments, "y*w*", &values, &out)) return NULL;
    const int64_t *y = values.buf, n = values.len / 8 - 1;
    int64_t *sums = out.buf;
    Grid grid = {y, NULL, CELLS_PER_VALUE * n + 2, 0};
    if (n < 1 || n >= 1 << 20 || out.len != 16 * n)
        PyErr_SetString(PyExc_ValueError, "The arrays do not have the sizes of a triples test.");
    else if (!(grid.cells = calloc(grid.last + 1, sizeof(int32_t))))
        PyErr_NoMemory();
    else {
        Py_BEGIN_ALLOW_THREADS
        while ((y[n - 1] - y[0]) >> grid.shift > CELLS_PER_VALUE * n) grid.shift++;
        for (int64_t cell = 1, below = 0; cell <= grid.last; cell++) {
            int64_t first = below;
            while (below < n && (y[below] - y[0]) >> grid.shift < cell) below++;
            grid.cells[cell] = (int32_t)(2 * first + (below > first + 1));
        }
        for (int64_t s = 0; s < n; s++) {
            int64_t own = 0, squares = 0, a = y[s];
            for (int64_t t = s + 1; t < n; t++) {
                int64_t b = y[t], pair = n + place(grid, (a + b) >> 1);
                pair -= place(grid, 2 * b - a) + place(grid, 2 * a - b);
                own += pair, squares += pair * pair, sums[t] += pair;
            }
            sums[s] += own, sums[n + s] = squares;
        }
        Py_END_ALLOW_THREADS
    }
    free(grid.cells);
    PyBuffer_Release(&values);
    PyBuffer_Release(&out);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {{"sum_pairs", sum_pairs, METH_VARARGS, NULL}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_triples", .m_methods = methods};

PyMODINIT_FUNC PyInit__triples(void) { return PyModuleDef_Init(&definition); }
