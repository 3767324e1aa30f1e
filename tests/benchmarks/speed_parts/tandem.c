/* The baseline for the sampler: excursions of two queues in series, from each exit state of
   A = {a + b <= M} until A. Like cosimla, it averages holding times and counts end states.

   Usage: tandem M PATHS. Prints seconds and steps; then for each exit state a, the mean and the
   mean square of a path's reward, its mean time, and the mean of a at its end. */
#include <stdio.h>
#include <stdlib.h>

#include "common.h"

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    const long M = atol(argv[1]), paths = atol(argv[2]);
    const double lambda = 0.95, mu1 = 1, mu2 = 0.95 / 0.9;
    uint64_t s[4] = SEED;
    struct { double time, reward, square; } *sums = calloc(M + 2, sizeof *sums);
    long *ends = calloc((M + 2) * (M + 1), sizeof *ends), steps = 0;

    double started = now();
    for (long start = 1; start <= M + 1; start++)
        for (long path = 0; path < paths; path++) {
            long a = start, b = M + 1 - start;
            double time = 0, reward = 0;
            while (a + b > M) {
                double move = a > 0 ? mu1 : 0, depart = b > 0 ? mu2 : 0, total = lambda + move + depart;
                double hold = 1 / total, u = uniform(s) * total;
                time += hold;
                reward += (a + b) * hold;
                if (u < lambda) a++;
                else if (u < lambda + move) a--, b++;
                else b--;
                steps++;
            }
            sums[start].time += time;
            sums[start].reward += reward;
            sums[start].square += reward * reward;
            ends[start * (M + 1) + a]++;
        }
    printf("%.9f %ld\n", now() - started, steps);

    for (long start = 1; start <= M + 1; start++) {
        double end = 0;
        for (long a = 0; a <= M; a++) end += (double)a * ends[start * (M + 1) + a];
        printf("%ld %.17g %.17g %.17g %.17g\n", start, sums[start].reward / paths, sums[start].square / paths,
               sums[start].time / paths, end / paths);
    }
    return 0;
}
