/* The strain and the forces of voxels, in the precision NUMBER. The eight Gauss points of a voxel are side by side.

   A field is a nodal vector of the Grid. It may have the six mean strains too. Forces have the same layout. They are
   sums over the points, which have the weight 1 in a whole voxel. Strain and stress are in Mandel form. */
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))
#define LANES (32 / (int)sizeof(NUMBER)) /* compilers make slow code of a vector that is wider than a register */
#define HALVES(h) EACH(h, 8 / LANES)

typedef NUMBER lanes __attribute__((vector_size(32), aligned(sizeof(NUMBER))));
typedef lanes eight[8 / LANES];
typedef float floats __attribute__((vector_size(4 * LANES), aligned(4)));
typedef double doubles __attribute__((vector_size(32), aligned(8)));
typedef NUMBER four __attribute__((vector_size(4 * sizeof(NUMBER)), aligned(sizeof(NUMBER))));
static const NUMBER ROOT_HALF = 0.70710678118654752440;

typedef struct {
    eight by_corner[8][3]; /* the gradient of a corner's shape function at the points */
    eight by_point[8][3];  /* the same at one point, for all corners */
    NUMBER swelling[6], coupling[6]; /* m and c of element.with_constant_pressure, or zeros */
} Element;

/* The elements of one phase: whole voxels, and then the pieces of enrichment.py. */
typedef struct {
    const Element *element;
    long nodes, mean; /* the number of nodes; and where the mean strains are in a field, or 0 if it has none */
    long whole;       /* the number of whole voxels */
    const int (*corners)[8];
    const double *volumes;
    const long *starts;
    const int *places; /* where the x component of each entry is in a field */
    const floats (*gradients)[3][8 / LANES];
} Members;

INLINE long stride_of(const Members *m, long place) { return place < m->nodes ? m->nodes : 1; }
INLINE NUMBER volume_of(const Members *m, long v) { return v < m->whole ? 1 : m->volumes[v - m->whole]; }

INLINE NUMBER sum_of(lanes x) {
    union { lanes whole; four parts[LANES / 4]; } own = {x};
    four sum = LANES > 4 ? own.parts[0] + own.parts[LANES / 4 - 1] : own.parts[0];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* Subtracts "along" times the part of "measure . tensor" that varies between the points. */
INLINE void level(eight *tensor, const NUMBER *along, const NUMBER *measure) {
    eight own = {0};
    EACH(i, 6) HALVES(h) own[h] += measure[i] * tensor[i][h];
    const NUMBER mean = sum_of(LANES < 8 ? own[0] + own[8 / LANES - 1] : own[0]) * (NUMBER)0.125;
    EACH(i, 6) HALVES(h) tensor[i][h] -= along[i] * (own[h] - mean);
}

INLINE void strain_of(const Members *restrict m, long v, const NUMBER *field, eight *strain) {
    const Element *restrict e = m->element;
    HALVES(h) {
        lanes g[3][3] = {0};
        if (v < m->whole) {
            EACH(a, 8) EACH(i, 3) EACH(j, 3) g[i][j] += field[i * m->nodes + m->corners[v][a]] * e->by_corner[a][j][h];
        } else for (long a = m->starts[v - m->whole]; a < m->starts[v - m->whole + 1]; a++) {
            const long place = m->places[a], stride = stride_of(m, place);
            EACH(i, 3) EACH(j, 3) g[i][j] += field[place + i * stride] * __builtin_convertvector(m->gradients[a][j][h], lanes);
        }
        EACH(i, 3) strain[i][h] = g[i][i];
        EACH(i, 3) strain[3 + i][h] = ROOT_HALF * (g[(i + 1) % 3][(i + 2) % 3] + g[(i + 2) % 3][(i + 1) % 3]);
    }
    level(strain, e->swelling, e->coupling);
    if (m->mean) EACH(i, 6) HALVES(h) strain[i][h] += field[m->mean + i];
}

/* The transpose of strain_of, times the volume. The sum of the stress is added to "total". */
INLINE void push(const Members *restrict m, long v, eight *stress, NUMBER *forces, lanes *total) {
    static const int ENTRY[3][3] = {{0, 5, 4}, {5, 1, 3}, {4, 3, 2}};
    const Element *restrict e = m->element;
    if (v >= m->whole) EACH(i, 6) HALVES(h) stress[i][h] *= volume_of(m, v);
    EACH(i, 6) HALVES(h) total[i] += stress[i][h];
    level(stress, e->coupling, e->swelling);
    EACH(i, 3) HALVES(h) stress[3 + i][h] *= ROOT_HALF;
    if (v >= m->whole) {
        for (long a = m->starts[v - m->whole]; a < m->starts[v - m->whole + 1]; a++) {
            const long place = m->places[a], stride = stride_of(m, place);
            lanes f[3] = {0};
            HALVES(h) EACH(j, 3) EACH(i, 3) f[i] += stress[ENTRY[i][j]][h] * __builtin_convertvector(m->gradients[a][j][h], lanes);
            EACH(i, 3) forces[place + i * stride] += sum_of(f[i]);
        }
        return;
    }
    union { eight whole[6]; NUMBER at[6][8]; } plain, found;
    EACH(i, 6) HALVES(h) plain.whole[i][h] = stress[i][h];
    __asm__("" : "+m"(plain)); /* a broadcast from memory is quicker than one from a register */
    HALVES(h) {
        lanes sums[3][3] = {0};
        EACH(p, 8) EACH(i, 3) EACH(j, 3) sums[i][j] += plain.at[ENTRY[i][j]][p] * e->by_point[p][j][h];
        EACH(i, 3) found.whole[i][h] = sums[i][0] + sums[i][1] + sums[i][2];
    }
    __asm__("" : "+m"(found));
    EACH(a, 8) EACH(i, 3) forces[i * m->nodes + m->corners[v][a]] += found.at[i][a];
}

INLINE void add_mean(const Members *m, const lanes *total, NUMBER *forces) {
    if (m->mean) EACH(i, 6) forces[m->mean + i] += sum_of(total[i]);
}

/* The strains of the elements from "first" on, or of the "chosen" ones unless that is null. */
long strains(const Members *m, long first, long count, const long *chosen, const NUMBER *field, eight (*strain)[6]) {
    for (long v = 0; v < count; v++) {
        eight own[6];
        strain_of(m, chosen ? chosen[v] : first + v, field, own);
        EACH(i, 6) HALVES(h) strain[v][i][h] = own[i][h];
    }
    return 0;
}

long add_forces(const Members *m, long first, long count, const eight (*stress)[6], NUMBER *forces) {
    lanes total[6] = {0};
    for (long v = 0; v < count; v++) {
        eight own[6];
        EACH(i, 6) HALVES(h) own[i][h] = stress[v][i][h];
        push(m, first + v, own, forces, total);
    }
    add_mean(m, total, forces);
    return 0;
}

/* Stores tangents times "scale". Each has 21 entries of its symmetric part, and 15 of its skew part unless "skew" is
   null. A stride of 0 means that all voxels have one tangent. Adds to "sums" those of: |stress|^2 / trace, the trace,
   the entry of the volume (9 K), and the size of the skew part. */
long store(const Members *m, long first, long count, long stride, double scale, const doubles (*stress)[6][2],
           const doubles (*tangent)[6][6][2], four (*symmetric)[21][2], four (*skew)[15][2], double *sums) {
    doubles found[4] = {0}, trace = {0}, bulk = {0}, twist = {0};
    for (long v = 0; v < count; v++) for (int h = 0; h < 2; h++) {
        if (stride || !v) {
            const doubles (*c)[6][2] = tangent[v];
            trace = bulk = twist = (doubles){0};
            EACH(i, 6) trace += c[i][i][h];
            EACH(i, 3) EACH(j, 3) bulk += c[i][j][h];
            EACH(i, 6) EACH(j, i + 1) {
                doubles entry = skew ? (c[i][j][h] + c[j][i][h]) / 2 : c[i][j][h];
                symmetric[v][i * (i + 1) / 2 + j][h] = __builtin_convertvector(scale * entry, four);
                if (!skew || i == j) continue;
                entry = scale * (c[i][j][h] - entry), twist += entry * entry;
                skew[v][i * (i - 1) / 2 + j][h] = __builtin_convertvector(entry, four);
            }
        }
        doubles square = {0};
        EACH(i, 6) square += stress[v][i][h] * stress[v][i][h];
        const double volume = volume_of(m, first + v);
        found[0] += volume * square * trace / (trace * trace + 1e-12 / (scale * scale));
        found[1] += volume * trace, found[2] += volume * bulk, found[3] += volume * twist;
    }
    EACH(i, 4) EACH(p, 4) sums[i] += found[i][p];
    return 0;
}

/* Adds the forces of a field under the stored tangents, each stiffened by "extra" in all directions. */
long add_product(const Members *m, long first, long count, long stride, double extra, const eight (*symmetric)[21],
                 const eight (*skew)[15], const NUMBER *field, NUMBER *forces) {
    lanes total[6] = {0};
    for (long v = 0; v < count; v++) {
        eight strain[6], stress[6];
        strain_of(m, first + v, field, strain);
        HALVES(h) {
            EACH(i, 6) stress[i][h] = (NUMBER)extra * strain[i][h];
            EACH(i, 6) EACH(j, i + 1) {
                lanes entry = symmetric[v * stride][i * (i + 1) / 2 + j][h];
                stress[i][h] += entry * strain[j][h];
                if (j < i) stress[j][h] += entry * strain[i][h];
            }
            if (skew) EACH(i, 6) EACH(j, i) {
                lanes entry = skew[v * stride][i * (i - 1) / 2 + j][h];
                stress[i][h] += entry * strain[j][h], stress[j][h] -= entry * strain[i][h];
            }
        }
        push(m, first + v, stress, forces, total);
    }
    add_mean(m, total, forces);
    return 0;
}
