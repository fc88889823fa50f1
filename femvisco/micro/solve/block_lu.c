/* A sparse matrix of 4 x 4 blocks, and its LU factorization. block_lu.py explains the method.

   Column k has the entries starts[k] to starts[k + 1] - 1, with the diagonal first. "lower" holds those blocks of the
   matrix, and "upper" the same blocks of its transpose. For a symmetric matrix they are one array. */
#include <math.h>
#include <string.h>

#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)

typedef double four __attribute__((vector_size(32), aligned(8)));
typedef struct { four column[4]; } Block;
typedef struct { four row[7]; } Shape; /* the strain and the pressure of a block's four unknowns */

/* Adds the stiffness of all points. places has the entry of each pair of a point's blocks. */
long assemble(long points, const long *starts, const Shape *shapes, const double (*coefficients)[7][7],
              const long *places, Block *matrix) {
    for (long p = 0; p < points; p++) for (long b = starts[p]; b < starts[p + 1]; b++) {
        double stress[7][4];
        EACH(i, 7) {
            four sum = {0};
            EACH(j, 7) sum += coefficients[p][i][j] * shapes[b].row[j];
            memcpy(stress[i], &sum, sizeof sum);
        }
        __asm__("" : "+m"(stress)); /* a broadcast from memory is quicker than one from a register */
        for (long a = b; a < starts[p + 1]; a++) {
            Block *target = matrix + *places++;
            four sums[4];
            EACH(c, 4) sums[c] = target->column[c];
            EACH(j, 7) EACH(c, 4) sums[c] += shapes[a].row[j] * stress[j][c];
            EACH(c, 4) target->column[c] = sums[c];
        }
    }
    return 0;
}

/* Gauss-Jordan elimination in place. Returns whether a pivot is zero or not finite. */
static int invert(Block *a) {
    EACH(k, 4) {
        double inverse = 1 / a->column[k][k];
        if (!(fabs(inverse) < INFINITY)) return 1;
        a->column[k][k] = 1, a->column[k] *= inverse;
        EACH(i, 4) if (i != k) {
            double factor = a->column[i][k];
            a->column[i][k] = 0, a->column[i] -= factor * a->column[k];
        }
    }
    return 0;
}

/* Subtracts column k, from its entry e on, from the column in whose row that entry is. "place" gives the entries of
   that column by their rows. The diagonal block of column k has been inverted. */
static void eliminate(long k, long e, const long *starts, const int *rows, const long *place, Block *own,
                      const Block *other) {
    four ratio[4] = {0};
    EACH(j, 4) EACH(m, 4) ratio[j] += own[starts[k]].column[m][j] * other[e].column[m];
    for (long f = e, end = starts[k + 1]; f < end; f++) {
        Block *target = own + place[rows[f]];
        four sums[4];
        EACH(c, 4) sums[c] = target->column[c];
        EACH(j, 4) EACH(c, 4) sums[c] -= own[f].column[j] * ratio[j][c];
        EACH(c, 4) target->column[c] = sums[c];
    }
}

/* by_rows lists the entries row by row, each with its column. A row ends with its diagonal. "place" is work space. */
long factorize(long blocks, const long *starts, const int *rows, Block *lower, Block *upper, const long (*by_rows)[2],
               long *place) {
    for (long j = 0; j < blocks; j++, by_rows++) {
        for (long e = starts[j]; e < starts[j + 1]; e++) place[rows[e]] = e;
        for (; (*by_rows)[1] != j; by_rows++) {
            eliminate((*by_rows)[1], (*by_rows)[0], starts, rows, place, lower, upper);
            if (upper != lower) eliminate((*by_rows)[1], (*by_rows)[0], starts, rows, place, upper, lower);
        }
        if (invert(lower + starts[j]) || (upper != lower && invert(upper + starts[j]))) return 1;
    }
    return 0;
}

static inline four times(const Block *a, four x) {
    return (a->column[0] * x[0] + a->column[1] * x[1]) + (a->column[2] * x[2] + a->column[3] * x[3]);
}

/* Turns the forces x into the solution. */
long substitute(long blocks, const long *starts, const int *rows, const Block *lower, const Block *upper, four *x) {
    for (long k = 0; k < blocks; k++) {
        four solved = x[k] = times(lower + starts[k], x[k]);
        for (long e = starts[k] + 1; e < starts[k + 1]; e++) x[rows[e]] -= times(lower + e, solved);
    }
    for (long k = blocks - 1; k >= 0; k--) {
        four parts[4] = {0}, sum;
        for (long e = starts[k] + 1; e < starts[k + 1]; e++) EACH(c, 4) parts[c] += upper[e].column[c] * x[rows[e]];
        EACH(c, 4) sum[c] = (parts[c][0] + parts[c][1]) + (parts[c][2] + parts[c][3]);
        x[k] -= times(lower + starts[k], sum);
    }
    return 0;
}
