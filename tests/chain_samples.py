"""Small .chain models that between them use most of the language."""

MACHINE = """\
# A cycle is 10 + 5 up, then 1 + 2 down.
ctmc machine
param fix = 0.5  # repairs an hour
state health in {good, worn, broken}
state crew in bool
rule wear   when health == good rate 0.1: health = worn
rule fail   when health == worn rate 0.2: health = broken
rule call   when health == broken and not crew rate 1: crew = true
rule repair when crew rate fix: health = good, crew = false
reward available = health != broken
reward cost = 100 * flow(repair) + 3 * crew
"""
# Two jobs go round three stations, each of rate 1: all six placings are equally likely.
RING = """\
ctmc ring
param n = 3
param mu = [1 for i in 1..n]
state q[n] in 0.. init [2 * (i == 1) for i in 1..n]
let next(i) = i % n + 1
rule move for i in 1..n when q[i] > 0 rate mu[i]: q[i] -= 1, q[next(i)] += 1
query first = mean(q[1])
query moves = mean(flow(move))
query wait = first / mean(flow(move[1]))
"""
RUIN = """\
dtmc ruin
state x in 0..10 init 3
rule win  when 0 < x < 10 prob 0.5: x += 1
rule lose when 0 < x < 10 prob 0.5: x -= 1
rule stop prob rest: stay
query games = total(1 until x == 0 or x == 10)
query first = reach(x == 5 before x == 0)
"""
DICE = """\
dtmc dice
state m in 0..6; state k in 1..3
rule roll weight 1 draw d ~ uniform(1, 6), h ~ binomial(d, 0.5): m = h
rule pick weight 3 draw c ~ categorical([1, 1, 2]), b ~ bernoulli(0.5): k = if b then c else 1
query heads = -(-mean(m))
query picked = mean(k)
query rolls = mean(flow(roll))
"""
