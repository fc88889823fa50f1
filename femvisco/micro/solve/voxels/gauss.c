/* The strain and the forces of voxels, in the precision NUMBER. A vector holds the eight Gauss points of a voxel.

   A field has all x displacements, then all y, then all z, and then the six mean strains. Forces have the same layout.
   They are sums over the points, without weights. Strain and stress are in Mandel form. */
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
#define SHUFFLE(a, ...) __builtin_shufflevector(a, a, __VA_ARGS__)
#else
#define SHUFFLE(a, ...) __builtin_shuffle(a, (order){__VA_ARGS__})
#endif

typedef NUMBER eight __attribute__((vector_size(8 * sizeof(NUMBER)), aligned(sizeof(NUMBER))));
typedef INTEGER order __attribute__((vector_size(8 * sizeof(NUMBER)))); /* INTEGER is as long as NUMBER */
typedef double doubles __attribute__((vector_size(64), aligned(8)));
static const NUMBER ROOT_HALF = 0.70710678118654752440;

typedef struct {
    eight by_corner[8][3]; /* the gradient of a corner's shape function at the points */
    eight by_point[8][3];  /* the same at one point, for all corners */
    NUMBER swelling[6], coupling[6]; /* m and c of element.with_constant_pressure, or zeros */
} Element;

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

INLINE void strain_of(const Element *restrict e, const int *corners, long nodes, const NUMBER *field, eight *strain) {
    eight g[3][3] = {0};
    EACH(a, 8) EACH(i, 3) EACH(j, 3) g[i][j] += field[i * nodes + corners[a]] * e->by_corner[a][j];
    EACH(i, 3) strain[i] = g[i][i], strain[3 + i] = ROOT_HALF * (g[(i + 1) % 3][(i + 2) % 3] + g[(i + 2) % 3][(i + 1) % 3]);
    level(strain, e->swelling, e->coupling);
    EACH(i, 6) strain[i] += field[3 * nodes + i];
}

/* The transpose of strain_of. The sum of the stress is added to "total". */
INLINE void push(const Element *restrict e, const int *corners, long nodes, eight *stress, NUMBER *forces, eight *total) {
    static const int ENTRY[3][3] = {{0, 5, 4}, {5, 1, 3}, {4, 3, 2}};
    EACH(i, 6) total[i] += stress[i];
    level(stress, e->coupling, e->swelling);
    union { eight whole[6]; NUMBER at[6][8]; } plain;
    EACH(i, 6) plain.whole[i] = i < 3 ? stress[i] : ROOT_HALF * stress[i];
    __asm__("" : "+m"(plain)); /* a broadcast from memory is quicker than one from a register */
    eight sums[3][3] = {0};
    EACH(p, 8) EACH(i, 3) EACH(j, 3) sums[i][j] += plain.at[ENTRY[i][j]][p] * e->by_point[p][j];
    EACH(i, 3) plain.whole[i] = sums[i][0] + sums[i][1] + sums[i][2];
    __asm__("" : "+m"(plain));
    EACH(a, 8) EACH(i, 3) forces[i * nodes + corners[a]] += plain.at[i][a];
}

INLINE void add_mean(const eight *total, long nodes, NUMBER *forces) {
    EACH(i, 6) EACH(p, 8) forces[3 * nodes + i] += total[i][p];
}

long strains(long count, const Element *e, const int (*corners)[8], long nodes, const NUMBER *field, eight (*strain)[6]) {
    for (long v = 0; v < count; v++) {
        eight own[6];
        strain_of(e, corners[v], nodes, field, own);
        EACH(i, 6) strain[v][i] = own[i];
    }
    return 0;
}

long add_forces(long count, const Element *e, const int (*corners)[8], long nodes, const eight (*stress)[6], NUMBER *forces) {
    eight total[6] = {0};
    for (long v = 0; v < count; v++) {
        eight own[6];
        EACH(i, 6) own[i] = stress[v][i];
        push(e, corners[v], nodes, own, forces, total);
    }
    add_mean(total, nodes, forces);
    return 0;
}

/* Stores tangents times "scale". Each has 21 entries of its symmetric part, and 15 of its skew part unless "skew" is
   null. A stride of 0 means that all voxels have one tangent. Adds to "sums" those of: |stress|^2 / trace, the trace,
   the entry of the volume (9 K), and the size of the skew part. */
long store(long count, long stride, double scale, const doubles (*stress)[6], const doubles (*tangent)[6][6],
           eight (*symmetric)[21], eight (*skew)[15], double *sums) {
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
        found[0] += square * trace / (trace * trace + 1e-12 / (scale * scale));
        found[1] += trace, found[2] += bulk, found[3] += twist;
    }
    EACH(i, 4) EACH(p, 8) sums[i] += found[i][p];
    return 0;
}

/* Adds the forces of a field under the stored tangents, each stiffened by "extra" in all directions. */
long add_product(long count, const Element *e, const int (*corners)[8], long nodes, long stride, double extra,
                 const eight (*symmetric)[21], const eight (*skew)[15], const NUMBER *field, NUMBER *forces) {
    eight total[6] = {0};
    for (long v = 0; v < count; v++) {
        eight strain[6], stress[6];
        strain_of(e, corners[v], nodes, field, strain);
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
        push(e, corners[v], nodes, stress, forces, total);
    }
    add_mean(total, nodes, forces);
    return 0;
}
