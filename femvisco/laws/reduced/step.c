/* The backward Euler step of a reduced cell with SIZE components. step.py explains the method and the structures. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
#define EACH(i, count) for (long i = 0; i < (count); i++)
#define UNROLLED(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define VECTOR(array, i) (*(real *)((array) + (i)))
#define ACROSS(i, count) for (long i = 0; i < (count); i += LANES) /* rows are padded with zeros to a multiple of 8 */
#define AT(blocks, width, point, i) ((blocks)[((point) / 8 * (width) + (i)) * 8 + (point) % 8])

typedef double real __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef long Update(long count, const double *constants, double dt, const double *strain, const double *strain_rate,
                    const double *old, const double *start, double *stress, double *state, double *tangent);

typedef struct {
    Update *update;
    const double *constants, *strains, *weights;
    const long *rows, *columns;
    long row_count, column_count, stride, points, states, offset, starts_from_guess;
    double lag, modulus;
} Group;

typedef struct {
    long coordinates, stride, states, linear_states, group_count, symmetric;
    const Group *groups;
    const long *linear_places;
    const double *drive, *rates;
    const double *linear, *rest, *rest_factors, *rest_tangents; /* the last three may be null */
    double dt, tolerance, modulus;
    long free_count, free[6];
} Cell;

typedef struct { double *strain, *rate, *old, *state, *stress, *tangent; } Blocks; /* of one group's points */
typedef struct { long row; int iterations, is_final; double slope, *change; } Search;

enum { ITERATIONS = 200, BATCH = 36 }; /* shortened steps count too; rows of B that stay in the cache */

static inline double sum_of(real a) { double sum = 0; UNROLLED(k, LANES) sum += a[k]; return sum; }

static inline double dot(const double *a, const double *b, long count) {
    real sum = {0};
    ACROSS(i, count) sum += VECTOR(a, i) * VECTOR(b, i);
    return sum_of(sum);
}

static inline void add(double *target, double factor, const double *source, long count) {
    ACROSS(i, count) VECTOR(target, i) += factor * VECTOR(source, i);
}

/* Eliminates the unknowns from "last" - 1 down to "first". A symmetric matrix uses only its lower triangle. The pivots
   are replaced by their inverses. An unknown without stiffness gets 0, and is then not changed. */
long eliminate(double *matrix, long stride, long first, long last, long symmetric) {
    double floors[last + 1];
    EACH(k, last) floors[k] = 1e-14 * fabs(matrix[k * stride + k]);
    for (long k = last - 1; k >= first; k--) {
        double *row = matrix + k * stride, pivot = fabs(row[k]) > floors[k] ? row[k] : floors[k];
        pivot = pivot ? 1 / pivot : 0;
        double own[stride]; /* the row without the entries from k on, which belong to earlier eliminations */
        memcpy(own, row, (k + 8) / 8 * 8 * sizeof(double));
        for (long j = k; j % 8; j++) own[j] = 0;
        EACH(i, k) {
            double entry = symmetric ? own[i] : matrix[i * stride + k];
            if (entry) add(matrix + i * stride, -entry * pivot, own, symmetric ? i + 1 : k);
        }
        row[k] = pivot;
    }
    return 0;
}

/* Applies those eliminations to a vector of forces. */
static void condense(const double *matrix, long stride, long first, long last, long symmetric, double *force) {
    for (long k = last - 1; k >= first; k--) {
        double share = force[k] * matrix[k * stride + k];
        if (symmetric) EACH(i, k) force[i] -= share * matrix[k * stride + i];
        else EACH(i, k) force[i] -= share * matrix[i * stride + k];
    }
}

/* Finds the eliminated unknowns, given the others. "change" is zero from "first" on. */
static void expand(const double *matrix, long stride, long first, long last, const double *force, double *change) {
    for (long k = first; k < last; k++) change[k] = -(force[k] + dot(matrix + k * stride, change, k)) * matrix[k * stride + k];
}

/* Steps the points of one group in all cells that are still searched. Returns whether the law has failed. */
static long step_group(const Cell *cell, const Group *g, const Blocks *b, const Search *open, long count,
                       const double *xs, const double *old, double *state, int with_tangent) {
    const long states = g->states, total = count * g->points;
    const double dt = cell->dt > 0 ? cell->dt : g->lag;
    EACH(k, count) {
        const double *x = xs + open[k].row * cell->stride, *from = old + open[k].row * cell->states + g->offset;
        double *to = state + open[k].row * cell->states + g->offset, own[g->stride];
        EACH(j, g->stride) own[j] = j < g->column_count ? x[g->columns[j]] : 0;
        EACH(p, g->points) {
            const long point = k * g->points + p;
            EACH(r, g->row_count) AT(b->strain, SIZE, point, g->rows[r]) = dot(g->strains + (p * g->row_count + r) * g->stride, own, g->column_count);
            EACH(s, states) AT(b->old, states, point, s) = from[s * g->points + p];
            if (g->starts_from_guess) EACH(s, states) AT(b->state, states, point, s) = to[s * g->points + p];
            if (g->lag) EACH(i, SIZE) {
                const long place = (states + i) * g->points + p;
                AT(b->rate, SIZE, point, i) = (AT(b->strain, SIZE, point, i) - from[place]) / dt;
                to[place] = from[place] + cell->dt * AT(b->rate, SIZE, point, i);
            }
        }
    }
    for (long point = total; point % 8; point++) { /* the spare lanes are at rest */
        EACH(i, SIZE) AT(b->strain, SIZE, point, i) = AT(b->rate, SIZE, point, i) = 0;
        EACH(s, states) AT(b->old, states, point, s) = AT(b->state, states, point, s) = 0;
    }
    if (g->update((total + 7) / 8, g->constants, dt, b->strain, b->rate, b->old, g->starts_from_guess ? b->state : 0,
                  b->stress, b->state, with_tangent ? b->tangent : 0)) return 1;
    EACH(k, count) {
        double *to = state + open[k].row * cell->states + g->offset;
        EACH(p, g->points) EACH(s, states) to[s * g->points + p] = AT(b->state, states, k * g->points + p, s);
    }
    return 0;
}

/* The forces on all coordinates of the k-th cell. Returns the square of a strain that is typical of its stresses. */
static double forces(const Cell *cell, const Blocks *blocks, long k, const double *x, const double *old, double *force) {
    const long n = cell->coordinates;
    double square = 0;
    memset(force, 0, cell->stride * sizeof(double));
    EACH(m, cell->linear_states)
        add(force, -old[cell->linear_places[m]] / (1 + cell->dt * cell->rates[m]), cell->drive + m * cell->stride, n);
    if (cell->linear_states) square = dot(force, force, n) / (cell->modulus * cell->modulus);
    EACH(i, n) if (x[i]) add(force, x[i], cell->linear + i * cell->stride, n);
    EACH(number, cell->group_count) {
        const Group *g = cell->groups + number;
        double own[g->stride], stresses = 0;
        memset(own, 0, sizeof own);
        EACH(p, g->points) {
            double stress[SIZE];
            const double *strains = g->strains + p * g->row_count * g->stride;
            EACH(r, g->row_count) {
                double value = AT(blocks[number].stress, SIZE, k * g->points + p, g->rows[r]);
                stress[r] = g->weights[p] * value, stresses += stress[r] * value;
            }
            ACROSS(j, g->column_count) {
                real sum = VECTOR(own, j);
                EACH(r, g->row_count) sum += stress[r] * VECTOR(strains, r * g->stride + j);
                VECTOR(own, j) = sum;
            }
        }
        EACH(j, g->column_count) force[g->columns[j]] += own[j];
        square += stresses / (g->modulus * g->modulus);
    }
    return square;
}

/* Adds the products of some rows of B with rows of C B to a group's matrix, in tiles of eight rows. */
static void add_products(const Group *g, long symmetric, long count, const double **left, const double *right, double *matrix) {
    for (long i = 0; i < g->column_count; i += 8) ACROSS(j, symmetric && i + 8 < g->column_count ? i + 8 : g->column_count) {
        real tile[8];
        UNROLLED(a, 8) tile[a] = VECTOR(matrix, (i + a) * g->stride + j);
        EACH(r, count) {
            real stress = VECTOR(right, r * g->stride + j);
            UNROLLED(a, 8) tile[a] += left[r][i + a] * stress;
        }
        UNROLLED(a, 8) VECTOR(matrix, (i + a) * g->stride + j) = tile[a];
    }
}

/* Whether the tangent of a point differs from the one at rest. Their diagonals tell that. */
static inline int has_changed(const double *tangents, long point, const double *rest, double tolerance) {
    double change = 0, least = INFINITY;
    UNROLLED(i, SIZE) {
        change += fabs(AT(tangents, SIZE * SIZE, point, i * (SIZE + 1)) - rest[i * (SIZE + 1)]);
        least = rest[i * (SIZE + 1)] < least ? rest[i * (SIZE + 1)] : least;
    }
    return !(change <= tolerance * least);
}

/* Assembles and factorizes the tangent of the k-th cell. If most points have the tangent at rest, only the differences
   of the others are added to the stiffness at rest. If all have, the factors at rest are returned. */
static const double *factorize(const Cell *cell, const Blocks *blocks, long k, double *matrix, double *own, double *right) {
    const long n = cell->coordinates;
    long changed = 0, points = 0;
    EACH(number, cell->group_count) {
        const Group *g = cell->groups + number;
        points += g->points;
        EACH(p, g->points) changed += !cell->rest || has_changed(blocks[number].tangent, k * g->points + p,
                                                                 cell->rest_tangents + number * SIZE * SIZE, cell->tolerance);
    }
    if (cell->rest && !changed) return cell->rest_factors;
    const int from_rest = changed < 0.9 * points;
    memcpy(matrix, from_rest ? cell->rest : cell->linear, n * cell->stride * sizeof(double));
    EACH(number, cell->group_count) {
        const Group *g = cell->groups + number;
        const double *left[BATCH], *tangents = blocks[number].tangent, *rest = cell->rest_tangents + number * SIZE * SIZE;
        long count = 0;
        memset(own, 0, g->stride * g->stride * sizeof(double));
        EACH(p, g->points) {
            const long point = k * g->points + p;
            if (from_rest && !has_changed(tangents, point, rest, cell->tolerance)) continue;
            const double *strains = g->strains + p * g->row_count * g->stride;
            double slopes[SIZE][SIZE] = {0};
            EACH(r, g->row_count) EACH(c, g->row_count) {
                const long entry = g->rows[r] * SIZE + g->rows[c];
                slopes[c][r] = g->weights[p] * (AT(tangents, SIZE * SIZE, point, entry) - (from_rest ? rest[entry] : 0));
            }
            ACROSS(j, g->column_count) {
                real sums[SIZE] = {0};
                EACH(c, g->row_count) UNROLLED(r, SIZE) sums[r] += slopes[c][r] * VECTOR(strains, c * g->stride + j);
                UNROLLED(r, SIZE) VECTOR(right, (count + r) * g->stride + j) = sums[r];
            }
            EACH(r, g->row_count) left[count++] = strains + r * g->stride;
            if (count + SIZE > BATCH) add_products(g, cell->symmetric, count, left, right, own), count = 0;
        }
        if (count) add_products(g, cell->symmetric, count, left, right, own);
        EACH(i, g->column_count) EACH(j, cell->symmetric ? i + 1 : g->column_count)
            matrix[g->columns[i] * cell->stride + g->columns[j]] += own[i * g->stride + j];
    }
    eliminate(matrix, cell->stride, SIZE, n, cell->symmetric);
    return matrix;
}

/* Newton's correction, and the tangent of the mean stress. "force" has the unbalanced forces, and is overwritten. */
static void correct(const Cell *cell, const double *factors, double *force, double *change, double *tangent) {
    const long m = cell->free_count;
    double small[8 * SIZE] = {0}, load[8] = {0}, found[8] = {0};
    condense(factors, cell->stride, SIZE, cell->coordinates, cell->symmetric, force);
    EACH(i, SIZE) EACH(j, SIZE) tangent[i * SIZE + j] = factors[cell->symmetric && j > i ? j * cell->stride + i : i * cell->stride + j];
    EACH(i, m) {
        load[i] = force[cell->free[i]];
        EACH(j, m) small[8 * i + j] = tangent[cell->free[i] * SIZE + cell->free[j]];
        if (!small[9 * i]) small[9 * i] = 1e-14 * cell->modulus;
    }
    eliminate(small, 8, 0, m, 0), condense(small, 8, 0, m, 0, load), expand(small, 8, 0, m, load, found);
    memset(change, 0, cell->stride * sizeof(double));
    EACH(i, m) change[cell->free[i]] = found[i];
    expand(factors, cell->stride, SIZE, cell->coordinates, force, change);
}

static void shorten(Search *search, double *x, long stride, double share) {
    EACH(i, stride) x[i] -= (1 - share) * search->change[i], search->change[i] *= share;
    search->slope *= share, search->is_final = 0;
}

static double *take(double **room, long count) { return (*room += (count + 7) / 8 * 8) - (count + 7) / 8 * 8; }

/* Steps "count" cells, "chunk" at a time. xs and state hold guesses, and are overwritten with the results. "target" has
   the given stresses of each cell. Returns 0, or 1 if a cell finds no equilibrium, or 2 if a law fails. */
long update(const Cell *cell, long count, long chunk, const double *target, const double *old, double *xs,
            double *state, double *stress, double *tangent) {
    const long n = cell->coordinates, stride = cell->stride;
    long size = stride * (2 * stride + BATCH + 2 + chunk), failure = 0;
    EACH(number, cell->group_count)
        size += (chunk * cell->groups[number].points + 7) / 8 * 8 * (SIZE * (3 + SIZE) + 2 * cell->groups[number].states);
    double *memory = aligned_alloc(64, size * sizeof(double)), *room = memory;
    if (!memory) return 3;
    double *matrix = take(&room, stride * stride), *own = take(&room, stride * stride), *right = take(&room, BATCH * stride);
    double *force = take(&room, stride), *unbalanced = take(&room, stride), *changes = take(&room, chunk * stride);
    Blocks blocks[cell->group_count + 1];
    EACH(number, cell->group_count) {
        const long lanes = (chunk * cell->groups[number].points + 7) / 8 * 8, states = cell->groups[number].states;
        Blocks *b = blocks + number;
        b->strain = take(&room, lanes * SIZE), b->rate = take(&room, lanes * SIZE), b->stress = take(&room, lanes * SIZE);
        b->old = take(&room, lanes * states), b->state = take(&room, lanes * states), b->tangent = take(&room, lanes * SIZE * SIZE);
        memset(b->strain, 0, 2 * lanes * SIZE * sizeof(double));
    }

    Search open[chunk];
    long searched = 0, next = 0;
    EACH(k, chunk) open[k].change = changes + k * stride;
    while ((searched || next < count) && !failure) {
        if (!searched) for (; searched < chunk && next < count; searched++)
            open[searched] = (Search){.row = next++, .change = open[searched].change};
        int with_tangent = 0, has_failed = 0;
        EACH(k, searched) with_tangent |= !open[k].is_final;
        EACH(number, cell->group_count) if (!has_failed)
            has_failed = step_group(cell, cell->groups + number, blocks + number, open, searched, xs, old, state, with_tangent);
        long kept = 0;
        EACH(k, searched) {
            Search *s = open + k;
            double *x = xs + s->row * stride;
            const double *from = old + s->row * cell->states;
            int is_done = 0;
            if (s->iterations++ == ITERATIONS || (has_failed && s->iterations == 1)) { failure = 1 + has_failed; break; }
            double square = has_failed ? NAN : forces(cell, blocks, k, x, from, force);
            memcpy(unbalanced, force, stride * sizeof(double));
            EACH(i, cell->free_count) unbalanced[cell->free[i]] -= target[s->row * cell->free_count + i];
            double ahead = s->iterations == 1 ? 0 : dot(unbalanced, s->change, n);
            if (!isfinite(square + ahead)) {
                if (s->iterations == 1) { failure = 2; break; }
                shorten(s, x, stride, 0.2);
            } else if (s->is_final) {
                is_done = 1;
            } else if (ahead > -0.5 * s->slope && s->slope < 0) { /* far past the least energy along the step */
                shorten(s, x, stride, fmin(0.8, fmax(0.2, s->slope / (s->slope - ahead))));
            } else {
                memcpy(stress + s->row * SIZE, force, SIZE * sizeof(double));
                memcpy(force, unbalanced, stride * sizeof(double));
                correct(cell, factorize(cell, blocks, k, matrix, own, right), force, s->change, tangent + s->row * SIZE * SIZE);
                double moved = sqrt(dot(s->change, s->change, n)), typical = sqrt(dot(x, x, n) + square);
                if (!isfinite(moved)) { failure = 1; break; }
                memcpy(force, stress + s->row * SIZE, SIZE * sizeof(double));
                is_done = moved <= fmax(cell->tolerance * cell->tolerance, 1e-14) * typical;
                if (!is_done) {
                    add(x, 1, s->change, n);
                    s->slope = dot(unbalanced, s->change, n), s->is_final = moved <= cell->tolerance * typical;
                    if (moved > fmax(1, 10 * typical)) shorten(s, x, stride, fmax(1, 10 * typical) / moved);
                }
            }
            if (!is_done) {
                Search moving = *s;
                *s = open[kept], open[kept++] = moving;
                continue;
            }
            memcpy(stress + s->row * SIZE, force, SIZE * sizeof(double));
            EACH(m, cell->linear_states) {
                const long place = cell->linear_places[m];
                const double share = cell->dt * cell->rates[m];
                state[s->row * cell->states + place] = (from[place] + share * dot(cell->drive + m * stride, x, n)) / (1 + share);
            }
        }
        searched = kept;
    }
    free(memory);
    return failure;
}
