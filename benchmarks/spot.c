/* The spot model by Levenberg-Marquardt with an analytic Jacobian: what hand-written C can do. */
#include <math.h>
#include <string.h>

enum { N = 5, SIDE = 7, PIXELS = SIDE * SIDE, MOST_STEPS = 50 };

/* sums holds the upper triangle of [J r]'[J r]. */
static void accumulate(const double *p, const double *y, double sums[N + 1][N + 1]) {
    const double curvature = 1 / (p[3] * p[3]);
    memset(sums, 0, sizeof(double[N + 1][N + 1]));
    for (int k = 0; k < PIXELS; k++) {
        const double u = k / SIDE - p[1], v = k % SIDE - p[2], square = u * u + v * v;
        const double shape = exp(-0.5 * square * curvature), slope = p[0] * shape * curvature;
        const double row[N + 1] = {shape, slope * u, slope * v, slope * square / p[3], 1, p[0] * shape + p[4] - y[k]};
        for (int i = 0; i <= N; i++)
            for (int j = i; j <= N; j++) sums[i][j] += row[i] * row[j];
    }
}

/* Solve the damped normal equations by elimination, and return -g'd. */
static double solve(double sums[N + 1][N + 1], double damping, double *step) {
    double a[N + 1][N + 1], gain = 0;
    memcpy(a, sums, sizeof a);
    for (int i = 0; i < N; i++) a[i][i] *= 1 + damping;
    for (int k = 0; k < N; k++)
        for (int i = k + 1; i < N; i++) {
            const double factor = a[k][i] / a[k][k];
            for (int j = i; j <= N; j++) a[i][j] -= factor * a[k][j];
        }
    for (int i = N - 1; i >= 0; i--) {
        double remainder = -a[i][N];
        for (int j = i + 1; j < N; j++) remainder -= a[i][j] * step[j];
        step[i] = remainder / a[i][i];
        gain -= sums[i][N] * step[i];
    }
    return gain;
}

static void fit(double *p, const double *y, double ftol) {
    double sums[N + 1][N + 1], trial_sums[N + 1][N + 1], step[N], trial[N], damping = 0;
    accumulate(p, y, sums);
    for (int k = 0; k < MOST_STEPS && solve(sums, damping, step) > ftol * sums[N][N]; k++) {
        for (int i = 0; i < N; i++) trial[i] = p[i] + step[i];
        accumulate(trial, y, trial_sums);
        if (trial_sums[N][N] <= sums[N][N]) {
            memcpy(p, trial, sizeof trial);
            memcpy(sums, trial_sums, sizeof sums);
            damping /= 10;
        } else {
            damping = damping > 0 ? 10 * damping : 1e-3;
        }
    }
}

void fit_spots(long count, double *parameters, const double *images, double ftol) {
#pragma omp parallel for num_threads(2) schedule(dynamic, 256)
    for (long i = 0; i < count; i++) fit(parameters + N * i, images + PIXELS * i, ftol);
}
