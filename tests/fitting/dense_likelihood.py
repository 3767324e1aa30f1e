"""Random fitting problems, and their log-likelihoods by dense matrices that share no code with the package."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import binom

from cosimla_dsl.errors import Source
from cosimla_dsl.fitting.likelihood import Likelihood
from cosimla_dsl.fitting.observations import Design, Fitted, Observations
from cosimla_dsl.languages import parse
from cosimla_dsl.options import Options


def likelihood(text, fitted, columns, times=None, subjects=None, covariates=None, entry=None, language="chain"):
    """The package's likelihood of some columns, which are given by name, as the covariates are."""
    values, covariates = np.column_stack(list(columns.values())).astype(float), covariates or {}
    observations = Observations(
        design=Design.LONG_RUN if times is None else Design.AT_TIMES if subjects is None else Design.PANEL,
        source="data.csv",
        lines=np.arange(len(values)) + 2,
        observed=tuple(columns),
        values=values,
        covariates=tuple(covariates),
        settings=np.column_stack([values[:, :0], *covariates.values()]),
        times=None if times is None else np.array(times, float),
        subjects=None if subjects is None else np.array(subjects),
    )
    numbers = [Fitted(*each) if isinstance(each, tuple) else Fitted(each) for each in fitted]
    return Likelihood(parse(Source("model", text), language), {}, numbers, observations, entry, Options())


STATES = list(product(range(2), range(4), range(2)))  # mood, n, gone
SHOWN = {
    "mood": np.array([mood for mood, _, _ in STATES]),
    "n": np.array([n for _, n, _ in STATES]),
    "gone": np.array([gone for _, _, gone in STATES]),
    "signal": np.array([(n + mood) / 10 for mood, n, _ in STATES]),
}
FORCINGS = {
    "none": ("1", lambda a, t: 1.0),
    "steps": ("schedule([1, 2 * a], [0, 1])", lambda a, t: 1.0 if t < 1 else 2 * a),
    "smooth": ("(1 + a * sin(time) / 2)", lambda a, t: 1 + a * np.sin(t) / 2),
}


@dataclass
class Mixture:
    """A model and a design with some of the features of a fit. `arm` shapes the model, and `dose` only its rates."""

    design: Design
    continuous: bool
    forcing: str
    period: int | None
    has_pulse: bool
    has_entry: bool
    observed: tuple[str, ...]

    @classmethod
    def drawn(cls, rng):
        design, continuous = rng.choice([*Design, Design.PANEL]), rng.random() < 0.7
        is_timed = design is not Design.LONG_RUN
        forcing = str(rng.choice(list(FORCINGS))) if is_timed else "none"
        period = 2 if forcing != "none" and rng.random() < 0.5 else None
        has_pulse, has_entry = is_timed and continuous and rng.random() < 0.4, rng.random() < 0.5
        observed = [("n", "gone"), ("mood", "n", "gone"), ("signal", "gone")][rng.integers(3)]
        return cls(design, continuous, forcing, period, has_pulse, has_entry and design is Design.PANEL, observed)

    @property
    def text(self):
        word = "rate" if self.continuous else "weight"
        return f"""
            {"ctmc" if self.continuous else "dtmc"} mixture {"period 2" if self.period else ""}
            param a = 1
            param b = 1
            param p = 0.5
            param dose = 0
            param arm = 1
            param flip = [b / 2, 0.3]
            state mood in 0..1 init arm - 1
            state n in 0..3
            state gone in bool
            state count in 0..
            let signal = (n + mood) / 10
            rule swing when not gone {word} flip[arm]: mood = 1 - mood
            rule rise when not gone {word} a * (1 + mood) * {FORCINGS[self.forcing][0]}: n = min(n + arm, 3), count += 1
            rule thin when not gone {word} b * exp(dose) draw k ~ binomial(n, p): n -= k
            rule leave when not gone and dose < 0.5 {word} 0.1 * a * n: gone = true
            {"rule pulse when not gone at [0.5, 1.25] draw k ~ bernoulli(p): mood = k" if self.has_pulse else ""}
        """

    def weights(self, theta, dose, arm, time):
        """The matrix of rates, or of probabilities. It has the moves that change nothing on its diagonal."""
        (a, b, p), matrix = theta, np.zeros((len(STATES), len(STATES)))
        for mood, n, gone in STATES:
            row = matrix[STATES.index((mood, n, gone))]
            if gone:
                row[STATES.index((mood, n, gone))] = 1
                continue
            row[STATES.index((1 - mood, n, 0))] += [b / 2, 0.3][arm - 1]
            row[STATES.index((mood, min(n + arm, 3), 0))] += a * (1 + mood) * FORCINGS[self.forcing][1](a, time)
            for k, mass in enumerate(binom.pmf(range(n + 1), n, p)):
                row[STATES.index((mood, n - k, 0))] += b * np.exp(dose) * mass
            row[STATES.index((mood, n, 1))] += 0.1 * a * n * (dose < 0.5)
        return matrix if self.continuous else matrix / matrix.sum(axis=1, keepdims=True)

    def phase(self, time):
        return time % self.period if self.period else time

    def moved(self, law, theta, dose, arm, first, last):
        if not self.continuous:
            for step in range(int(first), int(last)):
                law = law @ self.weights(theta, dose, arm, self.phase(step))
            return law

        def generator(time):
            matrix = self.weights(theta, dose, arm, time)
            return matrix - np.diag(matrix.sum(axis=1))

        cuts = [first, *(cut for cut in np.arange(0, last, 0.25) if cut > first), last]
        for start, end in pairwise(cuts):
            phase, still = self.phase(start), generator(0)
            if self.forcing == "smooth":
                wave = generator(np.pi / 2) - still
                span = phase, phase + end - start
                flow = lambda time, x, still=still, wave=wave: x @ (still + np.sin(time) * wave)  # noqa: E731
                law = solve_ivp(flow, span, law, "DOP853", rtol=1e-12, atol=1e-18).y[:, -1]
            else:
                law = law @ expm((end - start) * generator(phase))
            if self.has_pulse and end > start and self.phase(end) in (0.5, 1.25):
                law = law.reshape(2, 4, 2).copy()
                law[:, :, 0] = np.outer([1 - theta[2], theta[2]], law[:, :, 0].sum(axis=0))
                law = law.ravel()
        return law

    def from_start(self, theta, dose, arm, time):
        law = np.eye(len(STATES))[STATES.index((arm - 1, 0, 0))]
        if self.design is not Design.LONG_RUN:
            return self.moved(law, theta, dose, arm, 0, time)
        matrix = self.weights(theta, dose, arm, 0)
        step = np.eye(len(STATES)) + (matrix - np.diag(matrix.sum(axis=1))) / 100
        for _ in range(40):
            step = step @ step
            step /= step.sum(axis=1, keepdims=True)
        return law @ step

    def sample(self, rng, theta, subjects=4):
        """Some rows: the subject, the time, the dose, the arm, and the columns, with a few cells missing."""
        rows = []
        for subject in range(subjects):
            time, law = 0.0, None
            for _ in range(4 if self.design is Design.PANEL else 1):
                gap = rng.choice([0.5, 1.0, 1.5 * rng.random()]) if self.continuous else rng.integers(1, 3)
                dose, arm = rng.choice([0, 0.75, rng.random()]), int(rng.integers(1, 3))
                if law is None:
                    law = self.from_start(theta, dose, arm, gap)
                else:
                    law = self.moved(law, theta, *rows[-1][2:4], time, time + gap)
                time, state = time + gap, rng.choice(len(STATES), p=law.clip(0) / law.clip(0).sum())
                cells = [
                    SHOWN[name][state] if name == "gone" or rng.random() < 0.8 else np.nan for name in self.observed
                ]
                rows.append((subject, time, dose, arm, cells))
                law = np.eye(len(STATES))[state]
        return rows

    def reference(self, theta, rows):
        total, law, earlier = 0.0, None, None
        for row in rows:
            subject, time, dose, arm, cells = row
            allowed = np.all(
                [np.isnan(cell) | (SHOWN[name] == cell) for name, cell in zip(self.observed, cells, strict=True)],
                axis=0,
            )
            is_first = not earlier or earlier[0] != subject
            if is_first:
                is_fixed = self.design is Design.PANEL and allowed.sum() == 1
                law = allowed * 1.0 if is_fixed else self.from_start(theta, dose, arm, time)
            elif self.has_entry and cells[-1] and not earlier[4][-1]:
                before = time - (not self.continuous)
                law = self.moved(law, theta, *earlier[2:4], earlier[1], before) * (1 - SHOWN["gone"])
                law = law @ self.weights(theta, *earlier[2:4], self.phase(before - 1e-13 * self.continuous))
            else:
                law = self.moved(law, theta, *earlier[2:4], earlier[1], time)
            chance = law @ allowed
            total += 0.0 if is_first and self.design is Design.PANEL else np.log(chance)
            law, earlier = law * allowed / chance, row
        return total

    def likelihood(self, rows):
        subjects, times, doses, arms, cells = zip(*rows, strict=True)
        return likelihood(
            self.text,
            ["a", "b", "p"],
            dict(zip(self.observed, np.transpose(cells), strict=True)),
            None if self.design is Design.LONG_RUN else times,
            subjects if self.design is Design.PANEL else None,
            {"dose": doses, "arm": arms},
            "gone" if self.has_entry else None,
        )


def discrepancies(seed):
    """For one random problem: the errors of the log-likelihood and of its slope in a random direction."""
    rng = np.random.default_rng(seed)
    mixture, theta = Mixture.drawn(rng), rng.uniform(0.2, 0.9, 3) * [2, 2, 1]
    rows, step = mixture.sample(rng, theta), 1e-5 * rng.normal(size=3)
    found = mixture.likelihood(rows).at(theta)
    above, below = (mixture.reference(theta + sign * step, rows) for sign in (1, -1))
    slope_error = ((above - below) / 2 - found.gradient @ step) / np.linalg.norm(step)
    return abs(found.value - mixture.reference(theta, rows)), abs(slope_error)
