/* Loops over lists of shell pairs around PySCF's own integral function.
 *
 * The caller (native.py) checks every size and index. Nothing here is shared between calls, so
 * Python threads may run it at once on different bras.
 */
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

/* Set by setup.py, so that a build of other sources can be told apart. */
const uint32_t eritrans_source_crc = SOURCE_CRC;

typedef int (*Integral)(double *out, int *dims, int *shells, int *atm, int natm, int *bas,
                        int nbas, double *env, void *optimizer, double *cache);

typedef struct {
    Integral integral;
    void *optimizer;
    int *atm, *bas;
    double *env;
    int64_t natm, nbas;
    int64_t buffer_size, cache_size; /* in doubles, for the largest shell quartet */
} Engine;

/* The wanted AO pairs, grouped by shell pair. */
typedef struct {
    int64_t count;
    const int64_t *shells; /* (count, 2) */
    const int64_t *size;   /* AO pairs in each shell pair's whole block */
    const double *bound;   /* Schwarz factor of each shell pair */
    const int64_t *start;  /* (count + 1,): each shell pair's range in the next two */
    const int64_t *offset; /* where a wanted pair lies in its block */
    const int64_t *target; /* its row or column in the output */
} Pairs;

static int evaluate(const Engine *e, const int64_t *ab, const int64_t *cd, double *work)
{
    int shells[4] = {(int)ab[0], (int)ab[1], (int)cd[0], (int)cd[1]};
    return e->integral(work, NULL, shells, e->atm, (int)e->natm, e->bas, (int)e->nbas, e->env,
                       e->optimizer, work + e->buffer_size);
}

/* out[target] = (ab|ab) for the shell pairs first to last - 1. Returns 1 if out of memory. */
int eritrans_diagonal(const Engine *e, const Pairs *pairs, int64_t first, int64_t last,
                      double *out)
{
    double *work = malloc(sizeof(double) * (e->buffer_size + e->cache_size));
    if (!work)
        return 1;
    for (int64_t p = first; p < last; p++) {
        int nonzero = evaluate(e, pairs->shells + 2 * p, pairs->shells + 2 * p, work);
        for (int64_t i = pairs->start[p]; i < pairs->start[p + 1]; i++)
            out[pairs->target[i]] = nonzero ? work[pairs->offset[i] * (pairs->size[p] + 1)] : 0.0;
    }
    free(work);
    return 0;
}

/* out[ket target, bra target] = (bra|ket) for the bras first to last - 1, or zero where the
 * Schwarz bound is below the cutoff. If `symmetric`, bras and kets are one list, and half of the
 * integrals are copied from the other half. Returns 1 if out of memory. */
int eritrans_block(const Engine *e, const Pairs *bras, int64_t first, int64_t last,
                   const Pairs *kets, double cutoff, int64_t symmetric, double *out,
                   int64_t stride)
{
    double *work = malloc(sizeof(double) * (e->buffer_size + e->cache_size));
    if (!work)
        return 1;
    for (int64_t k = 0; k < kets->count; k++) {
        for (int64_t b = symmetric && k > first ? k : first; b < last; b++) {
            int nonzero = bras->bound[b] * kets->bound[k] >= cutoff &&
                          evaluate(e, bras->shells + 2 * b, kets->shells + 2 * k, work);
            for (int64_t j = kets->start[k]; j < kets->start[k + 1]; j++) {
                const double *column = work + kets->offset[j] * bras->size[b];
                for (int64_t i = bras->start[b]; i < bras->start[b + 1]; i++) {
                    double value = nonzero ? column[bras->offset[i]] : 0.0;
                    out[kets->target[j] * stride + bras->target[i]] = value;
                    if (symmetric)
                        out[bras->target[i] * stride + kets->target[j]] = value;
                }
            }
        }
    }
    free(work);
    return 0;
}
