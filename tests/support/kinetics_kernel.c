/* The inner loops of kinetics_reference.py, for  ∂ᵅ W(u) + F(t, u) = 0.

   W and F are those of linear elements with two Gauss points a cell, divided by the cell's length.
   A stirred vessel has no cells and one node. Vectors are (nodes, species), and matrices are dense. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { SPECIES = 4, UNKNOWNS = 40, REGISTERS = 400, LEVELS = 4, MODES = 160 };
enum { CONSTANT, TIME, PLACE, UNKNOWN, ADD, SUB, MUL, DIV, POW, MIN, MAX, LESS, WHERE, EXP, LOG, TANH, COS };

/* Formulas as one list of operations. Each names its arguments by their places in the list. */
typedef struct { int code, a, b, c; double constant; } Operation;
typedef struct { int length, results[3][SPECIES]; Operation operations[REGISTERS]; } Formulas;
typedef struct { double value, slope[SPECIES]; } Dual;

typedef struct {
    int species, cells, fixed[2][SPECIES];
    double length, low[SPECIES], high[SPECIES];
    double u_scale[SPECIES], w_scale[SPECIES];
    Formulas inside; /* store, source and diffusivity */
    Formulas walls;  /* value or inward flux, on the left and on the right */
} Model;

typedef struct { double W[UNKNOWNS], F[UNKNOWNS], dW[UNKNOWNS * UNKNOWNS], dF[UNKNOWNS * UNKNOWNS]; } Terms;

#define EACH(i, n) for (int i = 0; i < (n); i++)

static int size(const Model *m) { return (m->cells + 1) * m->species; }

/* The value of each operation, and its slope by each species. */
static void evaluate(const Formulas *f, double t, double x, const double *u, Dual *r) {
    EACH(k, f->length) {
        const Operation *o = f->operations + k;
        if (o->code <= UNKNOWN) {
            r[k] = (Dual){o->code == TIME ? t : o->code == PLACE ? x : o->constant, {0}};
            if (o->code == UNKNOWN) r[k].value = u[o->a], r[k].slope[o->a] = 1;
            continue;
        }
        double a = r[o->a].value, b = r[o->b].value, v = 0, by_a = 0, by_b = 0;
        switch (o->code) {
        case MIN: r[k] = r[a < b ? o->a : o->b]; continue;
        case MAX: r[k] = r[a >= b ? o->a : o->b]; continue;
        case WHERE: r[k] = r[a ? o->b : o->c]; continue;
        case ADD: v = a + b, by_a = 1, by_b = 1; break;
        case SUB: v = a - b, by_a = 1, by_b = -1; break;
        case MUL: v = a * b, by_a = b, by_b = a; break;
        case DIV: v = a / b, by_a = 1 / b, by_b = -v * by_a; break;
        case POW: v = b == 2 ? a * a : pow(a, b), by_a = a ? b * v / a : 0; break; /* b is constant */
        case LESS: v = a < b; break;
        case EXP: v = by_a = exp(a); break;
        case LOG: v = log(a), by_a = 1 / a; break;
        case TANH: v = tanh(a), by_a = 1 - v * v; break;
        case COS: v = cos(a), by_a = -sin(a); break;
        }
        Dual found = {v, {0}};
        EACH(s, SPECIES) found.slope[s] = by_a * r[o->a].slope[s] + by_b * r[o->b].slope[s];
        r[k] = found;
    }
}

/* The formulas at any u. This is the whole convention beyond a range, with c = u clipped to it.

   A store is W(c) + W'(c)(u − c), and a diffusivity is D(c). On an interval, a rate is f(c) + f'(c)(u − c):
   no kind there has a rate that grows away from an edge. A vessel never leaves its range but in Newton's
   iterates, where rates are kept level, since roots have no tangent. */
static void extended(const Model *m, const Formulas *f, double t, double x, const double *u,
                     Dual found[3][SPECIES]) {
    const double nudge = 1e-6;
    int S = m->species, outside = 0;
    double c[SPECIES], inward[SPECIES];
    Dual r[REGISTERS], near[REGISTERS];
    EACH(z, S) {
        c[z] = u[z] < m->low[z] ? m->low[z] : u[z] > m->high[z] ? m->high[z] : u[z];
        inward[z] = c[z] - nudge * (u[z] - c[z]);
        outside |= c[z] != u[z];
    }
    evaluate(f, t, x, c, r);
    int coupled = outside && m->cells && S > 1; /* The tangent then depends on the other species too. */
    if (coupled) evaluate(f, t, x, inward, near);
    EACH(row, 3) EACH(s, S) {
        int k = f->results[row][s];
        int tangent = row == 0 || (row == 1 && m->cells); /* the rows of both walls are rates */
        Dual *g = &found[row][s];
        *g = r[k];
        if (outside) EACH(z, S) {
            if (c[z] == u[z]) {
                if (coupled && tangent) g->slope[z] += (r[k].slope[z] - near[k].slope[z]) / nudge;
            } else if (tangent) g->value += g->slope[z] * (u[z] - c[z]);
            else g->slope[z] = 0;
        }
    }
}

/* In the row of a prescribed value, W is u less that value, and F is 0. */
static void add_walls(const Model *m, double t, const double *u, Terms *T) {
    int S = m->species, n = size(m);
    double h = m->length / m->cells;
    Dual r[3][SPECIES];
    EACH(side, 2) {
        int node = side * m->cells * S;
        extended(m, &m->walls, t, side * m->length, u + node, r);
        EACH(s, S) {
            const Dual *g = &r[side][s];
            int i = node + s;
            if (m->fixed[side][s]) {
                EACH(j, n) T->dW[i * n + j] = i == j, T->dF[i * n + j] = 0;
                T->W[i] = u[i] - g->value, T->F[i] = 0;
            } else {
                T->F[i] -= g->value / h;
                EACH(z, S) T->dF[i * n + node + z] -= g->slope[z] / h;
            }
        }
    }
}

static void assemble(const Model *m, double t, const double *u, Terms *T) {
    int S = m->species, n = size(m), ends = m->cells ? 2 : 1;
    double h = m->cells ? m->length / m->cells : 1, weight = 1.0 / ends, gradient[2] = {-1 / h, 1 / h};
    Dual r[3][SPECIES];
    EACH(i, n) T->W[i] = T->F[i] = 0;
    EACH(i, n * n) T->dW[i] = T->dF[i] = 0;
    EACH(cell, m->cells ? m->cells : 1) EACH(point, ends) {
        double place = m->cells ? 0.5 + (point - 0.5) / sqrt(3) : 0, basis[2] = {1 - place, place};
        double here[SPECIES], rise[SPECIES];
        EACH(s, S) {
            rise[s] = m->cells ? u[(cell + 1) * S + s] - u[cell * S + s] : 0;
            here[s] = u[cell * S + s] + place * rise[s];
        }
        extended(m, &m->inside, t, (cell + place) * h, here, r);
        EACH(s, S) EACH(a, ends) {
            const Dual *w = &r[0][s], *f = &r[1][s], *D = &r[2][s];
            int i = (cell + a) * S + s;
            double test = weight * basis[a], flow = weight * gradient[a] * rise[s] / h;
            T->W[i] += test * w->value;
            T->F[i] += D->value * flow - test * f->value;
            EACH(b, ends) {
                int row = i * n + (cell + b) * S;
                T->dW[row + s] += test * w->slope[s] * basis[b];
                if (m->cells) T->dF[row + s] += weight * D->value * gradient[a] * gradient[b];
                EACH(z, S) T->dF[row + z] += (D->slope[z] * flow - test * f->slope[z]) * basis[b];
            }
        }
    }
    if (m->cells) add_walls(m, t, u, T);
}

static int is_fixed(const Model *m, int i) {
    int node = i / m->species, s = i % m->species;
    return m->cells && ((node == 0 && m->fixed[0][s]) || (node == m->cells && m->fixed[1][s]));
}

/* Gaussian elimination with row exchanges. The answer replaces b. */
static void eliminate(int n, double *A, double *b) {
    EACH(k, n) {
        int pivot = k;
        for (int i = k + 1; i < n; i++) if (fabs(A[i * n + k]) > fabs(A[pivot * n + k])) pivot = i;
        if (pivot != k) {
            double kept;
            EACH(j, n) kept = A[k * n + j], A[k * n + j] = A[pivot * n + j], A[pivot * n + j] = kept;
            kept = b[k], b[k] = b[pivot], b[pivot] = kept;
        }
        for (int i = k + 1; i < n; i++) if (A[i * n + k]) {
            double factor = A[i * n + k] / A[k * n + k];
            for (int j = k + 1; j < n; j++) A[i * n + j] -= factor * A[k * n + j];
            b[i] -= factor * b[k];
        }
    }
    for (int i = n - 1; i >= 0; i--) {
        for (int j = i + 1; j < n; j++) b[i] -= A[i * n + j] * b[j];
        b[i] /= A[i * n + i];
    }
}

/* The residual of W + c F = target. Returns its component along `direction`, in the species' scales. */
static double residual(const Model *m, const Terms *T, double c, const double *target,
                       const double *direction, double *R) {
    double along = 0;
    EACH(i, size(m)) {
        int s = i % m->species;
        R[i] = is_fixed(m, i) ? 0 : T->W[i] + c * T->F[i] - target[i];
        along += direction[i] / m->u_scale[s] * R[i] / m->w_scale[s];
    }
    return along;
}

/* Newton's method for W + c F = target, from u. A step that overshoots the root along its own direction
   is bisected, as in the exact line search for a convex function. Returns 0 if it fails. */
static int newton(const Model *m, double t, double c, const double *target, double *u, Terms *T) {
    int n = size(m);
    double R[UNKNOWNS], step[UNKNOWNS] = {0}, start[UNKNOWNS], A[UNKNOWNS * UNKNOWNS];
    assemble(m, t, u, T);
    int moved = 0;
    EACH(i, n) if (is_fixed(m, i) && T->W[i]) u[i] -= T->W[i], moved = 1;
    if (moved) assemble(m, t, u, T);
    EACH(iteration, 200) {
        residual(m, T, c, target, step, R);
        EACH(i, n * n) A[i] = T->dW[i] + c * T->dF[i];
        EACH(i, n) if (is_fixed(m, i)) EACH(j, n) A[j * n + i] = i == j;
        EACH(i, n) step[i] = -R[i], start[i] = u[i];
        eliminate(n, A, step);

        int converged = 1;
        double stored[UNKNOWNS], forced[UNKNOWNS];
        EACH(i, n) {
            int s = i % m->species;
            stored[i] = forced[i] = 0;
            EACH(j, n) stored[i] += T->dW[i * n + j] * step[j], forced[i] += T->dF[i * n + j] * step[j];
            if (!isfinite(step[i])) return 0;
            converged &= fabs(step[i]) <= 1e-11 * m->u_scale[s] + 1e-13 * fabs(u[i]);
            converged &= fabs(stored[i]) <= 1e-11 * m->w_scale[s] + 1e-13 * fabs(T->dW[i * n + i] * u[i]);
        }
        if (converged) {
            EACH(i, n) u[i] += step[i], T->W[i] += stored[i], T->F[i] += forced[i];
            return 1;
        }

        double before = residual(m, T, c, target, step, R), share = 1, low = 0, high = 1;
        EACH(trial, 60) {
            EACH(i, n) u[i] = start[i] + share * step[i];
            assemble(m, t, u, T);
            double after = residual(m, T, c, target, step, R);
            if (!(before < 0) || fabs(after) <= -before / 2 || (after < 0 && share == 1)) break;
            if (after < 0) low = share; else high = share;
            share = (low + high) / 2;
        }
    }
    return 0;
}

/* The stores for the values u, at one place. */
void stores(const Model *m, const double *u, double *w) {
    Dual r[3][SPECIES];
    extended(m, &m->inside, 0, 0, u, r);
    EACH(s, m->species) w[s] = r[0][s].value;
}

/* At α = 1, w' = −F(t, u(w)). `u` comes as a guess and leaves as u(w). Returns 0 if there is none. */
int rates(const Model *m, double t, const double *w, double *u, double *found) {
    Terms T;
    int solved = newton(m, t, 0, w, u, &T);
    EACH(i, size(m)) found[i] = -T.F[i];
    return solved;
}

/* Their Jacobian, −F' W'⁻¹. */
void jacobian(const Model *m, double t, const double *w, double *u, double *found) {
    int n = size(m);
    double A[UNKNOWNS * UNKNOWNS];
    Terms T;
    newton(m, t, 0, w, u, &T);
    EACH(row, n) {
        EACH(i, n) EACH(j, n) A[i * n + j] = T.dW[j * n + i];
        EACH(j, n) found[row * n + j] = -T.dF[row * n + j];
        eliminate(n, A, found + row * n);
        EACH(j, n) if (is_fixed(m, j)) found[row * n + j] = 0;
    }
}

/* One run of the L1 scheme. history[i][k] = ∫ exp(−σₖ(t − s)) wᵢ'(s) ds. */
typedef struct {
    double last_step, u[UNKNOWNS], w[UNKNOWNS], u_slope[UNKNOWNS], w_slope[UNKNOWNS];
    double history[UNKNOWNS][MODES];
} Level;

typedef struct { double alpha, gamma, rate[MODES], weight[MODES]; } Kernel; /* gamma = Γ(2 − α) */

/* `parts` equal steps of length h from t. Returns the largest second difference of w beside its
   scale, or infinity if Newton's method fails. A species that starts small is judged by its present size. */
static double advance(const Model *m, const Kernel *K, const double *fade, const double *mean,
                      const double *seed, double t, double h, int parts, Level *L) {
    int n = size(m);
    double c = K->gamma * pow(h, K->alpha), target[UNKNOWNS], u[UNKNOWNS], faded[MODES], bend = 0;
    Terms T;
    EACH(k, MODES) faded[k] = K->weight[k] * fade[k];
    EACH(part, parts) {
        EACH(i, n) {
            double past[4] = {0};
            for (int k = 0; k < MODES; k += 4) EACH(j, 4) past[j] += faded[k + j] * L->history[i][k + j];
            target[i] = L->w[i] - c * (past[0] + past[1] + past[2] + past[3]);
            u[i] = L->u[i] + h * L->u_slope[i];
        }
        /* At the instant of a switch in time, the value from before it holds. */
        if (!newton(m, (t + (part + 1) * h) * (1 - 1e-15), c, target, u, &T)) return INFINITY;
        EACH(i, n) {
            int s = i % m->species;
            double change = is_fixed(m, i) ? 0 : T.W[i] - L->w[i];
            double scale = fmin(m->w_scale[s], fabs(L->w[i]) + seed[s]) + 1e-8 * fabs(L->w[i]);
            bend = fmax(bend, fabs(change - h * L->w_slope[i]) * 2 * h / (h + L->last_step) / scale);
            EACH(k, MODES) L->history[i][k] = fade[k] * L->history[i][k] + mean[k] * change;
            L->w[i] += change, L->w_slope[i] = change / h;
            L->u_slope[i] = t > 0 ? (u[i] - L->u[i]) / h : 0, L->u[i] = u[i];
        }
        L->last_step = h;
    }
    return bend;
}

/* The L1 scheme on one adapted grid, with its steps cut in 1, 2, 4 and 8. A step is accepted if all four bend
   little on it, so the grid closes in on each one's own switches. What a short step gets wrong fades like
   (h/t)^(1 − α), so it may bend more.

   `rows` is (stops, LEVELS, unknowns). `track` is (steps, 2, unknowns): u and w of the finest run.
   Returns the number of steps, or 0 if the run fails or needs more than `most` tries. */
int march(const Model *m, const Kernel *K, const double *w0, const double *u0, const double *seed,
          double allowed, int count, const double *stops, double *rows, int most, double *track) {
    int n = size(m), steps = 0, stop = 0;
    size_t used = sizeof(Level) - (UNKNOWNS - n) * MODES * sizeof(double);
    Level *all = calloc(2 * LEVELS, sizeof(Level)), *now = all, *next = all + LEVELS;
    EACH(level, LEVELS) EACH(i, n) now[level].u[i] = u0[i], now[level].w[i] = w0[i];
    double end = stops[count - 1], t = 0, h = 0;
    for (int tries = 0; stop < count && tries < most; tries++) {
        double least = fmax(1e-20 * end, 1e-13 * t), left = stops[stop] - t;
        h = fmin(fmax(h, least), sqrt(allowed) * end / 3);
        int lands = left <= 1.01 * h, shortest = h <= least;
        h = lands ? left : fmin(h, left / 2);

        double fade[MODES], mean[MODES], bend = 0;
        EACH(k, MODES) {
            double z = K->rate[k] * h / (1 << (LEVELS - 1)), lost = z > 40 ? 1 : -expm1(-z);
            fade[k] = 1 - lost, mean[k] = z ? lost / z : 1;
        }
        for (int level = LEVELS - 1; level >= 0 && isfinite(bend); level--) {
            int parts = 1 << level;
            memcpy(next + level, now + level, used);
            bend = fmax(bend, parts * advance(m, K, fade, mean, seed, t, h / parts, parts, next + level));
            EACH(k, MODES) mean[k] *= (1 + fade[k]) / 2, fade[k] *= fade[k];
        }
        double ratio = bend / allowed / fmin(fmax(pow(1e-4 * end / h, (1 - K->alpha) / 2), 1), 30);
        if (shortest && !isfinite(bend)) break;
        if (ratio <= 1 || shortest) {
            Level *kept = now;
            now = next, next = kept, t = lands ? stops[stop] : t + h;
            Level *finest = now + LEVELS - 1;
            EACH(i, n) track[2 * steps * n + i] = finest->u[i], track[(2 * steps + 1) * n + i] = finest->w[i];
            steps++;
            if (lands) EACH(level, LEVELS) EACH(i, n) rows[(stop * LEVELS + level) * n + i] = now[level].u[i];
            stop += lands;
        }
        h *= fmin(fmax(0.8 / sqrt(ratio), 0.25), 1.5);
    }
    free(all);
    return stop == count ? steps : 0;
}
