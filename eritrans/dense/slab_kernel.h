/* The half transformation for one precision and one vector length. slab.c includes this with
 * NAME, REAL, BYTES (of a vector), REGISTERS (vector registers) and TARGET defined.
 */
#define LANES ((int64_t)(BYTES / sizeof(REAL)))
#define WIDEST (REGISTERS / 8)

typedef REAL JOIN(NAME, _vector) __attribute__((vector_size(BYTES), aligned(sizeof(REAL))));

/* One register tile: `rows` values of x by `width` vectors of y. Both are constants where this is
 * inlined. A vector that would pass the end of y moves back, and repeats some of its neighbour.
 * The terms are added to `out` unless it is `fresh`. */
static inline __attribute__((always_inline)) TARGET void
JOIN(NAME, _tile)(const int rows, const int width, const Operand *p, const Operand *q,
                  int64_t first, int64_t last, int64_t x, int64_t y, REAL *out, int fresh)
{
    typedef JOIN(NAME, _vector) Vector;
    Vector sum[12][4];
    int64_t at[4];
    UNROLL for (int v = 0; v < width; v++) {
        at[v] = y + (v + 1) * LANES <= q->count ? y + v * LANES : q->count - LANES;
        UNROLL for (int i = 0; i < rows; i++)
            sum[i][v] = fresh ? (Vector){0} : *(Vector *)(out + (x + i) * q->count + at[v]);
    }
    for (int64_t j = first; j < last; j++) {
        const REAL *left = (const REAL *)p->data + p->index[j] * p->stride + x;
        const REAL *right = (const REAL *)q->data + q->index[j] * q->stride;
        Vector loaded[4];
        UNROLL for (int v = 0; v < width; v++) loaded[v] = *(const Vector *)(right + at[v]);
        UNROLL for (int i = 0; i < rows; i++)
            UNROLL for (int v = 0; v < width; v++) sum[i][v] += left[i] * loaded[v];
    }
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int v = 0; v < width; v++)
            *(Vector *)(out + (x + i) * q->count + at[v]) = sum[i][v];
}

static inline __attribute__((always_inline)) TARGET void
JOIN(NAME, _column)(const int width, const Operand *p, const Operand *q, int64_t first,
                    int64_t last, int64_t y, REAL *out, Ahead *ahead, int fresh)
{
    const int tallest = 3 * REGISTERS / 4 / width >= 12 ? 12 : 6;
    int64_t x = 0;
    for (; x + tallest <= p->count; x += tallest) {
        prefetch(ahead);
        JOIN(NAME, _tile)(tallest, width, p, q, first, last, x, y, out, fresh);
    }
    for (; x + 4 <= p->count; x += 4)
        JOIN(NAME, _tile)(4, width, p, q, first, last, x, y, out, fresh);
    for (; x + 2 <= p->count; x += 2)
        JOIN(NAME, _tile)(2, width, p, q, first, last, x, y, out, fresh);
    if (x < p->count)
        JOIN(NAME, _tile)(1, width, p, q, first, last, x, y, out, fresh);
}

/* The sums of one index, for a y that fills no vector. */
static TARGET void JOIN(NAME, _narrow)(const Operand *p, const Operand *q, int64_t first,
                                       int64_t last, REAL *out)
{
    memset(out, 0, sizeof(REAL) * p->count * q->count);
    for (int64_t j = first; j < last; j++) {
        const REAL *left = (const REAL *)p->data + p->index[j] * p->stride;
        const REAL *right = (const REAL *)q->data + q->index[j] * q->stride;
        for (int64_t x = 0; x < p->count; x++)
            for (int64_t y = 0; y < q->count; y++)
                out[x * q->count + y] += left[x] * right[y];
    }
}

static TARGET void NAME(int64_t n, const int64_t *start, const Operand *p, const Operand *q,
                        const Operand *values, void *result)
{
    const int64_t tiles = 1 + p->count / 6 * (1 + (q->count - 1) / (WIDEST * LANES));
    for (int64_t a = 0; a < n; a++) {
        REAL *out = (REAL *)result + a * p->count * q->count;
        const int64_t first = start[a], last = start[a + 1], next = a + 1 < n ? start[a + 2] : last;
        const int64_t parts = 1 + (last - first) / TERMS;
        Ahead ahead = {values, sizeof(REAL), last, next, 1 + (next - last) / (tiles * parts)};
        if (q->count < LANES) {
            JOIN(NAME, _narrow)(p, q, first, last, out);
            continue;
        }
        for (int64_t y = 0; y < q->count; y += WIDEST * LANES) {
            const int64_t left = (q->count - y + LANES - 1) / LANES;
            for (int64_t i = 0; i < parts; i++) {
                const int64_t low = first + (last - first) * i / parts;
                const int64_t high = first + (last - first) * (i + 1) / parts;
                if (WIDEST >= 4 && left >= 4)
                    JOIN(NAME, _column)(4, p, q, low, high, y, out, &ahead, !i);
                else if (WIDEST >= 4 && left == 3)
                    JOIN(NAME, _column)(3, p, q, low, high, y, out, &ahead, !i);
                else if (left >= 2)
                    JOIN(NAME, _column)(2, p, q, low, high, y, out, &ahead, !i);
                else
                    JOIN(NAME, _column)(1, p, q, low, high, y, out, &ahead, !i);
            }
        }
    }
}

#undef LANES
#undef WIDEST
#undef NAME
#undef REAL
