/* Algorithm 1 with one run in each vector lane. N, M and HORIZON come from the compiler's command line. */
#include <math.h>
#include <stdint.h>

#define LANES 16
#define EACH_LANE _Pragma("omp simd") for (int l = 0; l < LANES; l++)
typedef float Lanes[LANES];

/* A Weyl sequence through an integer mixer: the cheapest generator that is good enough here. */
static inline float unit(uint32_t *state) {
    uint32_t z = *state += 0x9E3779B9u;
    z = (z ^ (z >> 16)) * 0x85EBCA6Bu;
    z = (z ^ (z >> 13)) * 0xC2B2AE35u;
    return ((int32_t)((z ^ (z >> 16)) >> 9) + 0.5f) * 0x1p-23f;
}

static inline void add_quadratic(Lanes cost, const float *matrix, Lanes *v, int size) {
    for (int row = 0; row < size; row++) {
        Lanes product = {0};
        for (int column = 0; column < size; column++) EACH_LANE product[l] += matrix[row * size + column] * v[column][l];
        EACH_LANE cost[l] += product[l] * v[row][l];
    }
}

static inline void control(Lanes gain[M][N], Lanes *z) {
    for (int row = 0; row < M; row++) {
        Lanes u = {0};
        for (int column = 0; column < N; column++) EACH_LANE u[l] -= gain[row][column][l] * z[column][l];
        EACH_LANE z[N + row][l] = u[l];
    }
}

void learn(int runs, int steps, float sigma, float rate, float theta, const float *H, const float *dynamics,
           const float *Q, const float *R, const float *terminal, const uint32_t *seeds, float *learnt) {
#pragma omp parallel for
    for (int first = 0; first < runs; first += LANES) {
        Lanes gains[HORIZON][M][N] = {0};
        uint32_t state[LANES];
        for (int l = 0; l < LANES; l++) state[l] = seeds[(first + l) % runs];
        for (int h = HORIZON - 1; h >= 0; h--)
            for (int i = 0; i < steps; i++) {
                Lanes x0[N], eta[M], z[N + M], cost = {0};
                for (int k = 0; k < N; k++) EACH_LANE z[k][l] = x0[k][l] = (unit(&state[l]) - 0.5f) * sqrtf(12);
                control(gains[h], z);
                for (int k = 0; k < M; k++) EACH_LANE {
                    float radius = sqrtf(-2 * logf(unit(&state[l])));
                    eta[k][l] = radius * cosf(2 * (float)M_PI * unit(&state[l]));
                    z[N + k][l] += sigma * eta[k][l];
                }
                if (HORIZON == 1) {
                    add_quadratic(cost, H, z, N + M);
                } else {
                    for (int t = h; t < HORIZON; t++) {
                        Lanes next[N] = {0};
                        if (t > h) control(gains[t], z);
                        add_quadratic(cost, Q, z, N);
                        add_quadratic(cost, R, z + N, M);
                        for (int row = 0; row < N; row++)
                            for (int k = 0; k < N + M; k++) EACH_LANE next[row][l] += dynamics[row * (N + M) + k] * z[k][l];
                        for (int k = 0; k < N; k++) EACH_LANE z[k][l] = next[k][l];
                    }
                    add_quadratic(cost, terminal, z, N);
                }
                float size = rate / (i + theta) / sigma;
                for (int row = 0; row < M; row++)
                    for (int k = 0; k < N; k++) EACH_LANE gains[h][row][k][l] += size * cost[l] * eta[row][l] * x0[k][l];
            }
        for (int l = 0; l < LANES && first + l < runs; l++)
            for (int k = 0; k < M * N; k++) learnt[(first + l) * M * N + k] = gains[0][k / N][k % N][l];
    }
}
