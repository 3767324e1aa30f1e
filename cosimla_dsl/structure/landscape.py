"""The places where a chain can stay, besides those that its pilot run found.

Paths start where scouts have ended. Most head for home. One that stays away, held by a drift from both sides or
by a variable that does not change, has found a mode. One that heads further out is followed.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.simulation.walks import snapshots_of
from cosimla_dsl.structure.drift import Destination, Fate, follow_drift, on_lattice
from cosimla_dsl.structure.moves import Motion, list_moves
from cosimla_dsl.structure.pilot import PilotRun
from cosimla_dsl.structure.scouting import Scouts

# A screening walk and a confirming one. A place that is left within the second's 130,000 steps is no mode:
# entered too rarely for a run of 1e9 steps to see, it would hold less than 1e-4 of the time.
_SNAPSHOTS, _SPACINGS = 32, (127, 4095)
_MOST_CONFIRMED = 16
_MOST_FOLLOWED = 3
_PERSISTENCE = 16  # times the length of the pilot run; in a chain that settles slowly, a mode must last that long
_MOST_RAYS, _RAY_STATES = 4, 2  # wide variables; and typical values of the others on each ray
_RAY_GRID = np.unique(np.geomspace(1, 2.0**36, 216).astype(np.int64))  # 12% apart
_LONGEST_PERIOD = 8
_MOST_TESTED = 12  # slow variables, the nearest paths first
_RESTORING = 2  # times the drift at the place itself; a drift that is much the same everywhere holds nothing
# Free diffusion for n steps with variance s each has a variance of about n s / 6, and seldom under n s / 50.
_CONFINED = 100
_FEW_VALUES = 64  # a variable with so few that does not change is a switch; one with more is only slow
_FEW_VARIABLES = 3  # with more, two places can differ plainly though each variable's ranges overlap


@dataclass(frozen=True)
class Mode:
    pilot: PilotRun  # of a path that stays there
    by_switch: bool  # one slow move from a typical state leads there; else a valley lies in between
    from_start: bool  # it was found from the initial state, and may be out of reach later

    def holds_any(self, states: Ints) -> bool:
        """Whether one of these states lies within its range."""
        place, points = self.pilot.ranked.astype(float), states.astype(float)
        return any(_overlap(point[None, None], place)[0] for point in points[~_apart(points[None], place).any(axis=1)])


@dataclass(frozen=True)
class Landscape:
    modes: list[Mode] = field(default_factory=list)
    escapes: list[Destination] = field(default_factory=list)  # where the drift leads to infinity


class Explorer:
    def __init__(self, program: Program, model: ir.Model, home: PilotRun, stream: tuple[int, ...]) -> None:
        self._program, self._model, self._home, self._stream = program, model, home, stream
        self._places = [home.ranked[region].astype(float) for region in home.regions]
        self._centre = home.ranked[0].astype(float)
        sizes = [np.inf if v.low is None or v.high is None else v.high - v.low for v in model.variables]
        self._few_values = np.array(sizes) < _FEW_VALUES
        # A population of n settles in some multiple of n steps.
        screening = int(np.clip(np.abs(self._centre).sum() / 2, *_SPACINGS)) | 1
        self._spacings = screening, max(_SPACINGS[1], 4 * screening + 3)
        self._found = Landscape()

    def explore(self, scouts: Scouts) -> Landscape:
        starts, early = scouts.states[~scouts.absorbed], scouts.from_start[~scouts.absorbed]
        rising = self._rising_stretches()
        starts, early = np.concatenate([starts, rising]), np.append(early, np.zeros(len(rising), np.bool_))
        paths, held, leaving = self._walk(starts, self._spacings[0])
        chosen = _distinct(paths, [*np.flatnonzero(held), *np.flatnonzero(leaving)], early)
        if not chosen:
            return self._found
        early = early[chosen]
        paths, held, leaving = self._walk(paths[-1, chosen], self._spacings[1])
        for k in np.flatnonzero(self._persists(paths[-1], held)):
            if not self._is_known(paths[:, k : k + 1])[0] and self._pulls_back(paths[:, k]):
                self._add_mode(paths[:, k], bool(early[k]))
        for k in np.flatnonzero(leaving)[:_MOST_FOLLOWED]:
            self._follow(paths[-1, k], bool(early[k]))
        return self._found

    def _rising_stretches(self) -> Ints:
        """A state from each stretch, along one variable from home, in which that variable drifts outward.

        Scouts land at random distances, and can miss a narrow stretch. This grid cannot.
        """
        base, wide = self._home.ranked[: 16 * _RAY_STATES : 16], np.flatnonzero(~self._few_values)
        if not 0 < len(wide) <= _MOST_RAYS:
            return base[:0]
        steps = list_moves(self._program, self._home.ends).steps
        low, high = np.array(reachable_box(self._model), float).T
        rays = []
        for variable in wide:
            # The shortest multiple of the axis that the moves can make, so that parities and sums are kept.
            axis = (np.arange(len(low)) == variable).astype(float)
            units = (on_lattice(period * axis, steps) for period in range(1, _LONGEST_PERIOD))
            if (unit := next((unit for unit in units if unit[variable]), None)) is not None:
                for side in (1, -1):
                    states = base + (side * _RAY_GRID[:, None] * unit)[:, None]
                    rays.append((variable, side, states[np.all((low <= states) & (states <= high), axis=(1, 2))]))
        points = np.concatenate([base[None][:0], *(states for *_, states in rays)])
        if not len(points):
            return base[:0]
        moves = list_moves(self._program, points.reshape(-1, len(low)))
        drifts = moves.expected(moves.steps.astype(float)).reshape(points.shape).mean(axis=1)
        found, first = [], 0
        for variable, side, states in rays:
            outward, first = side * drifts[first : first + len(states), variable] > 0, first + len(states)
            found.append(states[1:][outward[1:] & ~outward[:-1], 0][:_MOST_FOLLOWED])
        return np.concatenate(found)

    def _walk(self, starts: Ints, spacing: int) -> tuple[Ints, Flags, Flags]:
        """The second half of a path from each start; which are held away from home; and which head further out."""
        paths, sound = snapshots_of(self._program, starts, spacing, _SNAPSHOTS, (*self._stream, spacing))
        paths, length = paths[_SNAPSHOTS // 2 :], spacing * (_SNAPSHOTS // 2 - 1)
        held, leaving = np.zeros((2, len(starts)), np.bool_)
        away = np.flatnonzero(sound & ~self._is_known(paths))
        if not len(away):
            return paths, held, leaving
        away = away[np.argsort(np.abs(paths[-1, away] - self._centre).sum(axis=1), kind="stable")]
        motion, values = Motion.of(self._program, paths[:, away], length), paths[:, away].astype(float)
        apart = _apart(values, self._places[0])
        frozen = (np.ptp(values, axis=0) == 0) & (self._few_values | (motion.diffusion == 0))
        loose = apart & ~frozen & (length * motion.diffusion <= _CONFINED * (values.var(axis=0) + 1 / 4))
        resting = np.flatnonzero(motion.known & ~(apart & motion.visible).any(axis=1))
        slow, variables = np.argwhere(loose[resting])[:_MOST_TESTED].T
        if len(slow):
            loose[resting[slow], variables] = ~self._are_restored(paths[:, away[resting[slow]]], variables)
        outward = motion.drift * np.sign(values[-1] - self._centre)
        held[away] = motion.known & ~loose.any(axis=1) & motion.diffusion.any(axis=1)
        leaving[away] = motion.known & (loose & (outward > 0)).any(axis=1) & ~(loose & (outward < 0)).any(axis=1)
        for k in np.flatnonzero(~apart.any(axis=1)):  # apart only in a combination of variables
            weights = _contrast(values[:, k], self._places[0])
            spread = np.var(np.sum(values[:, k] * weights, axis=1))
            held[away[k]] &= length * np.sum(weights**2 * motion.diffusion[k]) > _CONFINED * spread
        return paths, held, leaving

    def _are_restored(self, paths: Ints, variables: Ints) -> Flags:
        """For one variable of each path, too slow for it to tell: would it drift back from some way towards home?"""
        which = np.arange(len(variables))
        values = paths[:, which, variables]
        offsets = values[-1] - self._centre[variables]
        shifted = paths.copy()
        shifts = np.minimum(4 * (np.ptp(values, axis=0) + 2), np.abs(offsets) / 2)
        shifted[:, which, variables] -= (np.sign(offsets) * shifts).astype(np.int64)
        moves = list_moves(self._program, np.concatenate([paths, shifted]).reshape(-1, paths.shape[2]))
        drifts = moves.expected(moves.steps.astype(float)).reshape(2, *paths.shape)
        here, there = drifts[:, :, which, variables] * np.sign(offsets)
        return (there.min(axis=0) > 0) & (there.mean(axis=0) > _RESTORING * np.abs(here.mean(axis=0)))

    def _persists(self, states: Ints, held: Flags) -> Flags:
        """Which of the held paths stay away for far longer than the pilot run took to settle."""
        spacing = _PERSISTENCE * self._home.length // _SNAPSHOTS | 1
        if spacing <= self._spacings[1] or not held.any():
            return held
        paths, sound = snapshots_of(self._program, states[held], spacing, _SNAPSHOTS, (*self._stream, spacing))
        persists = held.copy()
        persists[held] = sound & ~self._is_known(paths)
        return persists

    def _is_known(self, paths: Ints) -> Flags:
        """Which paths overlap a known place, in each variable and in the combination that best tells them apart."""
        known, values = np.zeros(paths.shape[1], np.bool_), paths.astype(float)
        for place in self._places:
            near = ~known & ~_apart(values, place).any(axis=1)
            known[near] = paths.shape[2] <= _FEW_VARIABLES or _overlap(values[:, near], place)
        return known

    def _pulls_back(self, path: Ints) -> bool:
        """Whether paths return to the place from both sides. Fast moves to and fro can make a slow drift look held."""
        moves = list_moves(self._program, path)
        distance, extent = path.mean(axis=0) - self._centre, np.ptp(path, axis=0)
        lively = moves.expected(moves.steps.astype(float) ** 2).mean(axis=0) * self._spacings[1] * len(path) > _CONFINED
        far = ~self._few_values & lively & (np.abs(distance) > 8 * (extent + 1))
        if not far.any():
            return True
        shift = on_lattice(far * np.sign(distance) * 2 * (extent + 1), moves.steps)
        starts = path[-1] + np.array([shift, -shift])
        low, high = np.array([domain(variable) for variable in self._model.variables], float).T
        starts = starts[np.all((low <= starts) & (starts <= high), axis=1)]
        paths, sound = snapshots_of(self._program, starts, self._spacings[1], _SNAPSHOTS, (*self._stream, 1))
        return not _apart(paths[_SNAPSHOTS // 2 :, sound].astype(float), path.astype(float))[:, far].any()

    def _add_mode(self, path: Ints, from_start: bool) -> None:
        if self._is_known(path[:, None])[0]:
            return
        self._places.append(path.astype(float))
        home = self._places[0]
        switches = _apart(path[:, None].astype(float), home)[0] & (np.ptp(home, axis=0) == 0)
        by_switch = switches.any() and list_moves(self._program, self._home.ends).steps[:, switches].any()
        # A longer look at the mode, to know its extent.
        starts = path[:: len(path) // 8]
        snapshots, _ = snapshots_of(
            self._program, starts, self._spacings[0], 4 * _SNAPSHOTS, (*self._stream, len(self._places))
        )
        self._places[-1] = np.concatenate([path, *snapshots]).astype(float)
        self._found.modes.append(Mode(PilotRun(snapshots), bool(by_switch), from_start))

    def _follow(self, state: Ints, from_start: bool) -> None:
        if self._found.escapes:
            return
        distances = np.abs(state - self._centre) / 4
        destination = follow_drift(self._program, self._model, state, distances, (*self._stream, 0))
        if destination.fate is Fate.ESCAPES:
            self._found.escapes.append(destination._replace(state=state))
        elif destination.fate is Fate.SETTLES:
            paths, sound = snapshots_of(
                self._program, destination.state[None], self._spacings[1], _SNAPSHOTS, self._stream
            )
            motion = Motion.of(self._program, paths, self._spacings[1] * _SNAPSHOTS)
            # A wide mode holds its paths loosely, so two visits to it need not overlap.
            near = [
                np.abs(paths[-1, 0] - place[0]) <= np.abs(place[0]) / 16 + np.ptp(place, axis=0)
                for place in self._places
            ]
            if sound[0] and motion.diffusion.any() and not motion.visible.any() and not np.all(near, axis=1).any():
                self._add_mode(paths[:, 0], from_start)


def _apart(paths: Floats, place: Floats) -> Flags:
    """By path and variable: whether its range and that of the place are disjoint."""
    return (paths.min(axis=0) > place.max(axis=0)) | (paths.max(axis=0) < place.min(axis=0))


def _contrast(path: Floats, place: Floats) -> Floats:
    """The weights of the variables that best tell two samples apart, if the variables were independent."""
    return (path.mean(axis=0) - place.mean(axis=0)) / (path.var(axis=0) + place.var(axis=0) + 1 / 4)


def _overlap(paths: Floats, place: Floats) -> Flags:
    """By path: whether it meets the place in the combination of variables that best tells them apart."""
    weights = _contrast(paths, place)
    least = np.einsum("spv,pv->sp", paths, weights).min(axis=0)
    return np.asarray(least <= np.einsum("sv,pv->sp", place, weights).max(axis=0))


def _distinct(paths: Ints, candidates: list[int], from_start: Flags) -> list[int]:
    """A few of the candidates whose ranges differ. Those from typical states come first."""
    chosen: list[int] = []
    for k in sorted(candidates, key=lambda k: from_start[k]):
        others = paths[:, chosen].astype(float)
        if len(chosen) < _MOST_CONFIRMED and _apart(others, paths[:, k].astype(float)).any(axis=1).all():
            chosen.append(int(k))
    return chosen
