"""Random small chains with derivatives at a deadline, and their values by complex steps through SciPy."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

SIZE, STEP = 5, 1e-30
KINDS = "ctmc", "dtmc", "steps", "smooth", "counted"
FACTORS = ["a", "b", "a * b", "1 / (1 + a)", "exp(-b)", "1"]
IN_TIME = {
    "steps": ["schedule([a, 2, b], 0.7)", "1"],
    "counted": ["schedule([a, 2, b], 2)", "1"],
    "smooth": ["(2 + a * sin(3 * time))", "exp(-b * time)", "1"],
}
DOSE_TIME = 0.9


def _value(text, **names):
    def schedule(values, width):
        return values[min(int(np.real(names["time"]) / width), len(values) - 1)]

    return eval(text, {"exp": np.exp, "sin": np.sin, "schedule": schedule}, names)


@dataclass
class RandomChain:
    kind: str
    params: dict[str, float]
    moves: list[tuple[int, int, str]]  # from, to, and the rate or the weight

    @classmethod
    def of(cls, kind, seed):
        random = np.random.default_rng(seed)
        pairs = [(i, j) for i in range(SIZE) for j in range(SIZE) if j == (i + 1) % SIZE or random.random() < 0.3]
        in_time = IN_TIME.get(kind, ["1"])
        weights = [
            f"{random.uniform(0.3, 2):.2f} * ({random.choice(FACTORS)}) * {random.choice(in_time)}" for _ in pairs
        ]
        params = {"a": round(random.uniform(0.3, 1.5), 2), "b": round(random.uniform(0.2, 0.8), 2)}
        params["T"] = 5 if kind in ("dtmc", "counted") else round(random.uniform(1.5, 3), 2) + 0.003
        return cls(kind, params, [(*pair, weight) for pair, weight in zip(pairs, weights, strict=True)])

    @property
    def is_discrete(self):
        return self.kind in ("dtmc", "counted")

    @property
    def text(self):
        word = "weight" if self.is_discrete else "rate"
        lines = [f"{'dtmc' if self.is_discrete else 'ctmc'} m", *(f"param {k} = {v}" for k, v in self.params.items())]
        lines.append(f"state x in 0..{SIZE - 1}")
        lines += [f"rule r{k} when x == {i} {word} {rate}: x = {j}" for k, (i, j, rate) in enumerate(self.moves)]
        lines.append(f"rule toss when x == 1 {word} a draw d ~ bernoulli(b): x = 2 * d")
        if self.kind in ("steps", "smooth"):
            lines.append(f"rule dose when x < 2 at {DOSE_TIME} draw d ~ bernoulli(b): x += d")
        return "\n".join(lines)

    def measures(self) -> dict[str, Callable[..., complex]]:
        """By its text, each measure as a function of the parameters."""
        x, opening = np.arange(SIZE), 2 if self.is_discrete else 1.1

        def at(p, f):
            return self._run(p, p["T"])[0] @ f

        def reach(p, opens):
            law = self._run(p, opens - self.is_discrete, x == 2)[0] * (x != 2) if opens else None
            if opens and self.is_discrete:
                law = self._run(p, opens, x == 2, law, opens - 1)[0]
            return self._run(p, p["T"], (x == 2) | (x == 4), law, opens)[0][4]

        def total(p, f, stopped=x < 0):
            return self._run(p, p["T"], stopped, reward=f)[1]

        def toss_flow(p, q):
            return (x == 1) * p["a"] * q

        measures = {
            "mean(x * a - 1 at T)": lambda p: at(p, x * p["a"] - 1),
            "variance(x at T)": lambda p: at(p, x**2) - at(p, x) ** 2,
            "mean(x given x > 1 at T)": lambda p: at(p, x * (x > 1)) / at(p, x > 1),
            "mean(x < 4 at T)": lambda p: at(p, x < 4),
            "mean(x * b within T)": lambda p: total(p, lambda q: x * p["b"]) / p["T"],
            "total(flow(toss) * b until x == 3 within T)": lambda p: (
                p["b"] * total(p, lambda q: toss_flow(p, q), x == 3)
            ),
            "reach(x == 4 before x == 2 within T)": lambda p: reach(p, 0),
            f"reach(x == 4 before x == 2 after {opening} within T)": lambda p: reach(p, opening),
        }
        if self.kind in ("steps", "smooth"):
            measures["mean(x * sin(b * time) at T)"] = lambda p: at(p, x * np.sin(p["b"] * p["T"]))
        else:
            measures["next(x)"] = lambda p: (row := self._weights(p, 0.0)[0]) @ x / row.sum()
        return measures

    def slope(self, measure, name):
        return measure(self.params | {name: self.params[name] + STEP * 1j}).imag / STEP

    def _weights(self, p, time):
        weights = np.zeros((SIZE, SIZE), complex)
        for i, j, rate in self.moves:
            weights[i, j] += _value(rate, time=time, **p)
        weights[1, [0, 2]] += p["a"] * (1 - p["b"]), p["a"] * p["b"]
        return weights

    def _generator(self, p, time, stopped, reward):
        """With a last column for what accrues. A reward is given the factor that turns a weight into a flow."""
        weights = self._weights(p, time)
        scales = 1 / weights.sum(axis=1) if self.is_discrete else np.ones(SIZE)
        weights, generator = weights * scales[:, None], np.zeros((SIZE + 1, SIZE + 1), complex)
        generator[:SIZE] = np.column_stack([weights - np.diag(weights.sum(axis=1)), reward(scales)])
        generator[:SIZE][stopped] = 0
        return generator

    def _run(self, p, last, stopped=(), law=None, first=0, reward=np.zeros_like):
        """The law at the time `last`, and the reward up to then."""
        stopped = np.flatnonzero(stopped)
        vector = np.append(np.eye(SIZE)[0] if law is None else law, 0).astype(complex)
        if self.is_discrete:
            for time in range(first, last):
                vector = vector + vector @ self._generator(p, time, stopped, reward)
            return vector[:-1], vector[-1]
        for start, end in pairwise([first, *(t for t in (0.7, DOSE_TIME, 1.4) if first < t < last.real), last]):
            if start == DOSE_TIME and self.kind != "ctmc":
                moved = vector[:2] * p["b"]
                vector[:3] += np.append(0, moved) - np.append(moved, 0)

            def rates(share, start=start, length=end - start):
                return length * self._generator(p, start + share * length, stopped, reward)

            if self.kind == "smooth":
                ode = solve_ivp(lambda s, v: v @ rates(s), (0, 1), vector, "DOP853", rtol=1e-12, atol=1e-14)
                vector = ode.y[:, -1]
            else:
                vector = vector @ expm(rates(0.5))
        return vector[:-1], vector[-1]


def queries_of(chain, names):
    """The queries for the derivatives by these parameters, and their true values."""
    pairs = [(text, measure, name) for text, measure in chain.measures().items() for name in names]
    queries = [f"q{k} = derivative({text} wrt {name})" for k, (text, _, name) in enumerate(pairs)]
    return queries, [chain.slope(measure, name) for _, measure, name in pairs]
