/* The strain and the forces of voxels, in the precision NUMBER. A vector holds the eight Gauss points of a voxel.

   A field is a nodal vector of the Grid. It may have the six mean strains too. Forces have the same layout. They are
   sums over the points, which have the weight 1 in a whole voxel. Strain and stress are in Mandel form. */
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
#define MIX(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define MIX(a, b, ...) __builtin_shuffle(a, b, (order){__VA_ARGS__})
#endif
#define SHUFFLE(a, ...) MIX(a, a, __VA_ARGS__)

typedef NUMBER eight __attribute__((vector_size(8 * sizeof(NUMBER)), aligned(sizeof(NUMBER))));
typedef INTEGER order __attribute__((vector_size(8 * sizeof(NUMBER)))); /* INTEGER is as long as NUMBER */
typedef float floats __attribute__((vector_size(32), aligned(4)));
typedef double doubles __attribute__((vector_size(64), aligned(8)));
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
    const floats (*gradients)[3];
} Members;

INLINE long stride_of(const Members *m, long place) { return place < m->nodes ? m->nodes : 1; }
INLINE NUMBER volume_of(const Members *m, long v) { return v < m->whole ? 1 : m->volumes[v - m->whole]; }

/* Subtracts "along" times the part of "measure . tensor" that varies between the points. */
INLINE void level(eight *tensor, const NUMBER *along, const NUMBER *measure) {
    eight own = {0};
    EACH(i, 6) own += measure[i] * tensor[i];
    eight sum = own + SHUFFLE(own, 1, 0, 3, 2, 5, 4, 7, 6);
    sum += SHUFFLE(sum, 2, 3, 0, 1, 6, 7, 4, 5);
    sum += SHUFFLE(sum, 4, 5, 6, 7, 0, 1, 2, 3);
    own -= sum * (NUMBER)0.125;
    EACH(i, 6) tensor[i] -= along[i] * own;
}

INLINE void strain_of(const Members *restrict m, long v, const NUMBER *field, eight *strain) {
    const Element *restrict e = m->element;
    eight g[3][3] = {0};
    if (v < m->whole) {
        EACH(a, 8) EACH(i, 3) EACH(j, 3) g[i][j] += field[i * m->nodes + m->corners[v][a]] * e->by_corner[a][j];
    } else for (long a = m->starts[v - m->whole]; a < m->starts[v - m->whole + 1]; a++) {
        const long place = m->places[a], stride = stride_of(m, place);
        EACH(i, 3) EACH(j, 3) g[i][j] += field[place + i * stride] * __builtin_convertvector(m->gradients[a][j], eight);
    }
    EACH(i, 3) strain[i] = g[i][i], strain[3 + i] = ROOT_HALF * (g[(i + 1) % 3][(i + 2) % 3] + g[(i + 2) % 3][(i + 1) % 3]);
    level(strain, e->swelling, e->coupling);
    if (m->mean) EACH(i, 6) strain[i] += field[m->mean + i];
}

/* The transpose of strain_of, times the volume. The sum of the stress is added to "total". */
INLINE void push(const Members *restrict m, long v, eight *stress, NUMBER *forces, eight *total) {
    static const int ENTRY[3][3] = {{0, 5, 4}, {5, 1, 3}, {4, 3, 2}};
    const Element *restrict e = m->element;
    if (v >= m->whole) EACH(i, 6) stress[i] *= volume_of(m, v);
    EACH(i, 6) total[i] += stress[i];
    level(stress, e->coupling, e->swelling);
    EACH(i, 3) stress[3 + i] *= ROOT_HALF;
    if (v >= m->whole) {
        for (long a = m->starts[v - m->whole]; a < m->starts[v - m->whole + 1]; a++) {
            const long place = m->places[a], stride = stride_of(m, place);
            eight f[3] = {0};
            EACH(i, 3) EACH(j, 3) f[i] += stress[ENTRY[i][j]] * __builtin_convertvector(m->gradients[a][j], eight);
            /* The three sums over the points share their last two steps. They end in the lanes 0, 4 and 2. */
            eight xy = MIX(f[0], f[1], 0, 1, 2, 3, 8, 9, 10, 11) + MIX(f[0], f[1], 4, 5, 6, 7, 12, 13, 14, 15);
            eight z = f[2] + SHUFFLE(f[2], 4, 5, 6, 7, 0, 1, 2, 3);
            eight sums = MIX(xy, z, 0, 1, 8, 9, 4, 5, 12, 13) + MIX(xy, z, 2, 3, 10, 11, 6, 7, 14, 15);
            sums += SHUFFLE(sums, 1, 0, 3, 2, 5, 4, 7, 6);
            forces[place] += sums[0], forces[place + stride] += sums[4], forces[place + 2 * stride] += sums[2];
        }
        return;
    }
    union { eight whole[6]; NUMBER at[6][8]; } plain;
    EACH(i, 6) plain.whole[i] = stress[i];
    __asm__("" : "+m"(plain)); /* a broadcast from memory is quicker than one from a register */
    eight sums[3][3] = {0};
    EACH(p, 8) EACH(i, 3) EACH(j, 3) sums[i][j] += plain.at[ENTRY[i][j]][p] * e->by_point[p][j];
    EACH(i, 3) plain.whole[i] = sums[i][0] + sums[i][1] + sums[i][2];
    __asm__("" : "+m"(plain));
    EACH(a, 8) EACH(i, 3) forces[i * m->nodes + m->corners[v][a]] += plain.at[i][a];
}

INLINE void add_mean(const Members *m, const eight *total, NUMBER *forces) {
    if (m->mean) EACH(i, 6) EACH(p, 8) forces[m->mean + i] += total[i][p];
}

/* The strains of the elements from "first" on, or of the "chosen" ones unless that is null. */
long strains(const Members *m, long first, long count, const long *chosen, const NUMBER *field, eight (*strain)[6]) {
    for (long v = 0; v < count; v++) {
        eight own[6];
        strain_of(m, chosen ? chosen[v] : first + v, field, own);
        EACH(i, 6) strain[v][i] = own[i];
    }
    return 0;
}

long add_forces(const Members *m, long first, long count, const eight (*stress)[6], NUMBER *forces) {
    eight total[6] = {0};
    for (long v = 0; v < count; v++) {
        eight own[6];
        EACH(i, 6) own[i] = stress[v][i];
        push(m, first + v, own, forces, total);
    }
    add_mean(m, total, forces);
    return 0;
}

/* Stores tangents times "scale". Each has 21 entries of its symmetric part, and 15 of its skew part unless "skew" is
   null. A stride of 0 means that all voxels have one tangent. Adds to "sums" those of: |stress|^2 / trace, the trace,
   the entry of the volume (9 K), and the size of the skew part. */
long store(const Members *m, long first, long count, long stride, double scale, const doubles (*stress)[6],
           const doubles (*tangent)[6][6], eight (*symmetric)[21], eight (*skew)[15], double *sums) {
    doubles found[4] = {0}, trace = {0}, bulk = {0}, twist = {0};
    for (long v = 0; v < count; v++) {
        if (stride || !v) {
            const doubles (*c)[6] = tangent[v];
            trace = bulk = twist = (doubles){0};
            EACH(i, 6) trace += c[i][i];
            EACH(i, 3) EACH(j, 3) bulk += c[i][j];
            EACH(i, 6) EACH(j, i + 1) {
                doubles entry = skew ? (c[i][j] + c[j][i]) / 2 : c[i][j];
                symmetric[v][i * (i + 1) / 2 + j] = __builtin_convertvector(scale * entry, eight);
                if (!skew || i == j) continue;
                entry = scale * (c[i][j] - entry), twist += entry * entry;
                skew[v][i * (i - 1) / 2 + j] = __builtin_convertvector(entry, eight);
            }
        }
        doubles square = {0};
        EACH(i, 6) square += stress[v][i] * stress[v][i];
        const double volume = volume_of(m, first + v);
        found[0] += volume * square * trace / (trace * trace + 1e-12 / (scale * scale));
        found[1] += volume * trace, found[2] += volume * bulk, found[3] += volume * twist;
    }
    EACH(i, 4) EACH(p, 8) sums[i] += found[i][p];
    return 0;
}

/* Adds the forces of a field under the stored tangents, each stiffened by "extra" in all directions. */
long add_product(const Members *m, long first, long count, long stride, double extra, const eight (*symmetric)[21],
                 const eight (*skew)[15], const NUMBER *field, NUMBER *forces) {
    eight total[6] = {0};
    for (long v = 0; v < count; v++) {
        eight strain[6], stress[6];
        strain_of(m, first + v, field, strain);
        EACH(i, 6) stress[i] = (NUMBER)extra * strain[i];
        EACH(i, 6) EACH(j, i + 1) {
            eight entry = symmetric[v * stride][i * (i + 1) / 2 + j];
            stress[i] += entry * strain[j];
            if (j < i) stress[j] += entry * strain[i];
        }
        if (skew) EACH(i, 6) EACH(j, i) {
            eight entry = skew[v * stride][i * (i - 1) / 2 + j];
            stress[i] += entry * strain[j], stress[j] -= entry * strain[i];
        }
        push(m, first + v, stress, forces, total);
    }
    add_mean(m, total, forces);
    return 0;
}
