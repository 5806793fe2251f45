/* Plain Newton with pivoted elimination and written-out Jacobians: what the hardware allows.
   Compile with -DREAL=double or float, -DN=<unknowns> and -DSYSTEM=<one of the functions below>.
   Each fills f, and the entries of j that are not zero; p holds the parameters of one job. */
#include <string.h>
#include <tgmath.h>

#define DEFINE(name) static inline void name(const REAL *x, const REAL *p, REAL *f, REAL j[][N])

DEFINE(kepler) {
    f[0] = x[0] - p[0] * sin(x[0]) - p[1];
    j[0][0] = 1 - p[0] * cos(x[0]);
}

#if N == 2
DEFINE(quadrics) {
    REAL a = x[0], b = x[1], shared = a * b - a - b;
    f[0] = a * a + 2 * b * b + shared - 2;
    f[1] = 2 * a * a + 3 * b * b + shared - 4;
    j[0][0] = 2 * a + b - 1, j[0][1] = 4 * b + a - 1;
    j[1][0] = 4 * a + b - 1, j[1][1] = 6 * b + a - 1;
}
#elif N == 3
DEFINE(cubic) {
    f[0] = f[1] = -1, f[2] = -3;
    for (int k = 0; k < 3; k++) {
        REAL v = x[k], first = k == 1 ? -1 : 1, second = k == 2 ? -1 : 1;
        f[0] += first * v * v * v, f[1] += second * v * v, f[2] += v;
        j[0][k] = 3 * first * v * v, j[1][k] = 2 * second * v, j[2][k] = 1;
    }
}
#elif N == 4
DEFINE(powell_singular) {
    REAL u = x[1] - 2 * x[2], v = x[0] - x[3], five = sqrt(5.0), ten = sqrt(10.0);
    f[0] = x[0] + 10 * x[1], f[1] = five * (x[2] - x[3]), f[2] = u * u, f[3] = ten * v * v;
    j[0][0] = 1, j[0][1] = 10, j[1][2] = five, j[1][3] = -five;
    j[2][1] = 2 * u, j[2][2] = -4 * u, j[3][0] = 2 * ten * v, j[3][3] = -2 * ten * v;
}
#endif

DEFINE(broyden_tridiagonal) {
    for (int i = 0; i < N; i++) {
        f[i] = 1 + x[i] * (3 - 2 * x[i]), j[i][i] = 3 - 4 * x[i];
        if (i > 0) f[i] -= x[i - 1], j[i][i - 1] = -1;
        if (i < N - 1) f[i] -= 2 * x[i + 1], j[i][i + 1] = -2;
    }
}

static inline void swap(REAL *a, REAL *b) {
    REAL kept = *a;
    *a = *b, *b = kept;
}

/* Overwrites f with the solution of j s = f. */
static inline void eliminate(REAL j[][N], REAL *f) {
    for (int k = 0; k < N; k++) {
        int pivot = k;
        for (int i = k + 1; i < N; i++)
            if (fabs(j[i][k]) > fabs(j[pivot][k])) pivot = i;
        for (int c = k; c < N; c++) swap(&j[k][c], &j[pivot][c]);
        swap(&f[k], &f[pivot]);
        for (int i = k + 1; i < N; i++) {
            REAL factor = j[i][k] / j[k][k];
            for (int c = k + 1; c < N; c++) j[i][c] -= factor * j[k][c];
            f[i] -= factor * f[k];
        }
    }
    for (int k = N - 1; k >= 0; k--) {
        for (int c = k + 1; c < N; c++) f[k] -= j[k][c] * f[c];
        f[k] /= j[k][k];
    }
}

void evaluate(const REAL *x, const REAL *p, REAL *f, REAL j[][N]) {
    memset(j, 0, sizeof(REAL[N][N]));
    SYSTEM(x, p, f, j);
}

void solve_all(long count, REAL x[][N], const REAL *p, long parameters, double tol) {
    for (long job = 0; job < count; job++) {
        for (int step = 0; step < 100; step++) {
            REAL f[N], j[N][N] = {0}, square = 0;
            SYSTEM(x[job], p + job * parameters, f, j);
            for (int i = 0; i < N; i++) square += f[i] * f[i];
            if (!(square > tol * tol)) break;
            eliminate(j, f);
            for (int i = 0; i < N; i++) x[job][i] -= f[i];
        }
    }
}
