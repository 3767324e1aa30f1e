/* The baselines for the event loop: M/G/10 with lognormal service, and a binary heap of events.
   Normal numbers come in pairs from the polar method. With -DTUNED, the next arrival is kept beside the heap.

   Usage: servers EVENTS. Prints seconds; then the mean number of busy servers in each of 32 batches. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "common.h"

#ifndef TUNED
#define TUNED 0
#endif

enum { SERVERS = 10, BATCHES = 32 };

static uint64_t s[4] = SEED;
static double heap[SERVERS + 2];
static int size;

static void push(double time) {
    int i = ++size;
    for (; i > 1 && heap[i / 2] > time; i /= 2) heap[i] = heap[i / 2];
    heap[i] = time;
}

static void pop(void) {
    double last = heap[size--];
    int i = 1;
    for (int child = 2; child <= size; i = child, child *= 2) {
        if (child < size && heap[child + 1] < heap[child]) child++;
        if (heap[child] >= last) break;
        heap[i] = heap[child];
    }
    heap[i] = last;
}

static double normal(void) {
    static double spare;
    static int has_spare;
    if (!(has_spare = !has_spare)) return spare;
    double u, v, square;
    do {
        u = 2 * uniform(s) - 1;
        v = 2 * uniform(s) - 1;
        square = u * u + v * v;
    } while (square >= 1 || square == 0);
    double factor = sqrt(-2 * log(square) / square);
    spare = v * factor;
    return u * factor;
}

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    const long events = atol(argv[1]) / BATCHES;
    const double lambda = 9, sigma = sqrt(log(2)), mu = -log(2) / 2; /* a mean and a standard deviation of 1 */
    double time = 0, arrival = 0, means[BATCHES];
    long n = 0, busy = 0;
    if (!TUNED) push(arrival);

    double started = now();
    for (int batch = 0; batch < BATCHES; batch++) {
        double began = time, area = 0;
        for (long event = 0; event < events; event++) {
            int departs = size > 0 && heap[1] < arrival;
            double next = departs ? heap[1] : arrival;
            area += busy * (next - time);
            time = next;
            if (departs || !TUNED) pop();
            if (departs) {
                n--;
                busy--;
            } else {
                arrival = time - log(1 - uniform(s)) / lambda;
                if (!TUNED) push(arrival);
                n++;
            }
            if (busy < n && busy < SERVERS) {
                push(time + exp(mu + sigma * normal()));
                busy++;
            }
        }
        means[batch] = area / (time - began);
    }
    printf("%.9f\n", now() - started);
    for (int batch = 0; batch < BATCHES; batch++) printf("%.17g\n", means[batch]);
    return 0;
}
