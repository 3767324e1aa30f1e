"""The models that the sections share. The first query of each has a closed form."""

# Two queues in series, with loads 0.95 and 0.9.
OPEN_TANDEM = """ctmc tandem
param lambda = 0.95
param mu1 = 1
param mu2 = 0.95 / 0.9
state a, b in 0..
rule arrive            rate lambda: a += 1
rule move   when a > 0 rate mu1:    a -= 1, b += 1
rule depart when b > 0 rate mu2:    b -= 1
query customers = mean(a + b)
"""
TANDEM = OPEN_TANDEM + "truncation a + b <= 100"
TANDEM_MEAN = 19 + 9

OPEN_WALK = """dtmc walk
param rho = 0.99
param p = rho / (1 + rho)
state x in 0..
rule up   prob p:    x += 1
rule down prob rest: x = max(x - 1, 0)
query queue = mean(x)
"""

OPEN_LINE = """ctmc line
param n = 2
param rho = 0.8
state q[n] in 0..
rule arrive rate rho: q[1] += 1
rule move for i in 1..n - 1 when q[i] > 0 rate 1: q[i] -= 1, q[i + 1] += 1
rule depart when q[n] > 0 rate 1: q[n] -= 1
query jobs = mean(sum(q))
"""
LINE = OPEN_LINE + "param M = 50 truncation sum(q) <= M"

GENE = """ctmc gene
state mrna in 0.. init 2
state protein in 0.. init 40
rule transcribe   rate 2.5:            mrna += 1
rule translate    rate 4 * mrna:       protein += 1
rule lose_mrna    rate mrna:           mrna -= 1
rule lose_protein rate 0.25 * protein: protein -= 1
query level = mean(protein)
"""
GENE_MEAN = 2.5 * 4 / 0.25

# Each count is Poisson with mean 5.
MANY_SPECIES = """ctmc many_species
param n = 40
state x[n] in 0.. init 5
rule make for i in 1..n rate 5: x[i] += 1
rule decay for i in 1..n rate x[i]: x[i] -= 1
query level = mean(sum(x))
"""
MANY_SPECIES_MEAN = 40 * 5


def queue_mean(load):
    return load / (1 - load)
