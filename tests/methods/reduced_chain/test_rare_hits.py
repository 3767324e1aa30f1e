"""A few exits of a truncation set are one unlikely move from the target, and no path makes that move."""

from cosimla_dsl import loads

PLANT = loads("""ctmc plant
state down[12] in 0..4
rule fail for i in 1..12 rate (4 - down[i]) * 1e-5: down[i] += 1
rule mend for i in 1..12 when down[i] > 0 rate 1: down[i] -= 1
truncation sum(down) <= 4
query lifetime = total(1 until any(down[i] == 4 for i in 1..12))
""")


def test_the_interval_of_a_lifetime_allows_for_hits_that_no_path_has_made():
    passage = one_system = 0.0
    for down in range(4):  # the mean time from each level of a birth-death chain to the next
        passage = (1 + passage) / ((4 - down) * 1e-5)
        one_system += passage
    lifetime = PLANT.solve(steps=1e5, seed=1)["lifetime"]
    assert lifetime.low < one_system / 12 < lifetime.high  # so long a life is exponential
    assert lifetime.high - lifetime.low < 1e-2 * lifetime.value
