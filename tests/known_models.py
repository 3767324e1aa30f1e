"""Models with known answers that several test files use. One text means one compilation."""

QUEUE = """ctmc queue
param rho = 0.5
state n in 0..
rule arrive rate rho: n += 1
rule serve when n > 0 rate 1: n -= 1
"""
LINE = """ctmc line
state q[4] in 0..
rule arrive rate 0.5: q[1] += 1
rule move for i in 1..3 when q[i] > 0 rate 1: q[i] -= 1, q[i + 1] += 1
rule leave when q[4] > 0 rate 1: q[4] -= 1
"""
# Each count is Poisson with the mean 10.
FIVE_POOLS = """ctmc servers
param offset = 0
state q[5] in 0..
rule come for i in 1..5 rate 10: q[i] += 1
rule go for i in 1..5 rate q[i]: q[i] -= 1
"""
BUFFER = """ctmc buffer
param size = 40
state n in 0..size
rule arrive when n < size rate 0.7: n += 1
rule serve when n > 0 rate 1: n -= 1
"""
WEATHER = """ctmc weather
state busy in bool
state q[2] in 0..
rule rise when not busy rate 1e-9: busy = true
rule fall when busy rate 3e-9: busy = false
rule come for i in 1..2 rate if busy then 9 else 3: q[i] += 1
rule go for i in 1..2 rate q[i]: q[i] -= 1
"""
