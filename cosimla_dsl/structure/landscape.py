"""Finds the modes of a chain that its pilot run did not visit, and the places from which it escapes to infinity.

"Home" is where the pilot run settled. The search has four steps:

1. Screen: run a short trial path from where each scout ended. Most of them head for home.
2. Confirm: run a longer path from a few that did not.
3. A path is *held* if, in each variable that sets it apart from home, the drift points back to it from both sides, or
   the variable never changes. If it stays away for long enough, it has found a mode.
4. A path is *leaving* if it drifts further out. Its drift is followed to a mode or to infinity.

In a model that depends on time, all but the first step see paths only at the marks that `timing` describes.
"""

from dataclasses import field, replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.runtime import lanes
from cosimla_dsl.structure.drift import Destination, Fate, follow_drift, on_lattice
from cosimla_dsl.structure.motion import BURN_IN, TRIAL_SNAPSHOTS, Motion, Trials, trial_paths
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.pilot import PilotRun
from cosimla_dsl.structure.rays import outward_stretches
from cosimla_dsl.structure.scouting import Scouts
from cosimla_dsl.structure.separation import LATTICE_VARIANCE, discriminant, discriminants_overlap, ranges_apart
from cosimla_dsl.structure.timing import mark_of

# The least steps between the snapshots of a screening path and of a confirming one. A place that is left within the
# 130,000 steps of the latter is no mode: if a run of 1e9 steps never enters it, it holds less than 1e-4 of the time.
_SCREENING_SPACING, _CONFIRMING_SPACING = 127, 4095
_MOST_CONFIRMED = 16  # paths; they share one sweep of the lanes
_MOST_MARKED_STEPS = 1 << 24  # of all the paths of one search on their way to marks: about half a second
_MOST_FOLLOWED = 3  # leaving paths; each takes up to some hundreds of trial paths
_PERSISTENCE = 16  # times the length of the pilot run; in a chain that settles slowly, a mode must last that long
_MOST_SLOW_TESTS = 12  # slow variables that are tested for a restoring drift, in the paths nearest to home
_RESTORING_RATIO = 2  # of the drift nearby to that at the place; a drift that is much the same everywhere holds nothing
# Free diffusion for n steps with variance s each has a sample variance of about n s / 6, and seldom under n s / 50.
# So a variable is confined if n s is more than this many times its sample variance.
_CONFINEMENT_RATIO = 100
_SWITCH_VALUES = 64  # a variable with fewer values that does not change is a switch; one with more is only slow
_MOST_JUDGED_BY_RANGES = 3  # variables; with more, two places can differ plainly though all their ranges overlap


@immutable
class Mode:
    """A place away from home in which the chain stays for a long time."""

    pilot: PilotRun  # of paths that stay there
    by_switch: bool  # one slow move from a typical state leads there; else a valley of low probability lies in between
    from_start: bool  # it was found from the initial state, and may be out of reach later

    def holds_any(self, states: Ints) -> bool:
        """Whether one of these states lies within the range of the mode."""
        place, points = self.pilot.ranked.astype(float), states.astype(float)
        near = points[~ranges_apart(points[None], place).any(axis=1)]
        return any(discriminants_overlap(point[None, None], place)[0] for point in near)


@immutable
class Landscape:
    """Where else than at home the chain can be in the long run."""

    modes: list[Mode] = field(default_factory=list)
    escapes: list[Destination] = field(default_factory=list)  # each with a state whose drift leads to infinity


def find_landscape(
    program: Program, model: ir.Model, home: PilotRun, scouts: Scouts, stream: tuple[int, ...]
) -> Landscape:
    """Search from where the scouts ended, and from each stretch of outward drift along a variable."""
    search = ModeSearch(program, model, home, stream)
    starts, from_start = search.screen(scouts)
    if home.at_marks is not None:
        affordable = int(_MOST_MARKED_STEPS / (TRIAL_SNAPSHOTS * home.to_mark))
        starts, from_start = starts[:affordable], from_start[:affordable]
        if not len(starts):
            return Landscape()
        at_marks = home.at_marks
        if len(at_marks) < BURN_IN:  # too few to show how wide home is
            at_marks = trial_paths(program, at_marks[-1], 1, (*stream, 2), BURN_IN, 0, home.to_mark).snapshots
        search = ModeSearch(program, model, replace(home, snapshots=at_marks), stream, at_marks=True)
    return search.confirm(starts, from_start)


class ModeSearch:
    """One search for a model's landscape. Paths are arrays of snapshots, by time, path and variable."""

    def __init__(
        self, program: Program, model: ir.Model, home: PilotRun, stream: tuple[int, ...], at_marks: bool = False
    ) -> None:
        """With `at_marks`, home and all paths are seen only at the starts of periods."""
        self._mark = 0 if at_marks else None
        self._program, self._model, self._home, self._stream = program, model, home, stream
        self._places = [home.ranked[region].astype(float) for region in home.regions]  # home first, and modes later
        self._centre = home.ranked[0].astype(float)
        self._low, self._high = np.array([domain(variable) for variable in model.variables], float).T
        self._has_few_values = self._high - self._low < _SWITCH_VALUES
        # A population of n settles in some multiple of n steps. Spacings are odd, so that a period of 2 hides nothing.
        self._screening = int(np.clip(np.abs(self._centre).sum() / 2, _SCREENING_SPACING, _CONFIRMING_SPACING)) | 1
        self._confirming = max(_CONFIRMING_SPACING, 4 * self._screening + 3)
        self._found = Landscape()

    def screen(self, scouts: Scouts) -> tuple[Ints, Flags]:
        """Return a few states from which paths do not head for home, and which of them came from the initial state."""
        wide = np.flatnonzero(~self._has_few_values[: -1 if self._model.timeline else None])
        stretches = outward_stretches(self._program, self._model, self._home, wide, _MOST_FOLLOWED)
        stretches = stretches[scouts.may_reach(stretches)]
        starts = np.concatenate([scouts.states[~scouts.absorbed], stretches])
        from_start = np.append(scouts.from_start[~scouts.absorbed], np.zeros(len(stretches), np.bool_))
        if mark_of(self._model):
            starts, arrived = self._at_rest(starts)
            starts, from_start = starts[arrived], from_start[arrived]
        paths, held, leaving = self._classify(starts, self._screening)
        chosen = _distinct_paths(paths, [*np.flatnonzero(held), *np.flatnonzero(leaving)], from_start)
        return paths[-1, chosen], from_start[chosen]

    def confirm(self, starts: Ints, from_start: Flags) -> Landscape:
        """Find the modes and the escapes that lie near these states, or where their drift leads."""
        if not len(starts):
            return self._found
        paths, held, leaving = self._classify(starts, self._confirming)
        for k in np.flatnonzero(self._persists(paths[-1], held)):
            if not self._is_known(paths[:, k : k + 1])[0] and self._attracts_from_both_sides(paths[:, k]):
                self._add_mode(paths[:, k], bool(from_start[k]))
        for k in np.flatnonzero(leaving)[:_MOST_FOLLOWED]:
            self._follow(paths[-1, k], bool(from_start[k]))
        return self._found

    def _at_rest(self, starts: Ints) -> tuple[Ints, Flags]:
        """Move these states on until time has no more effect, as far as is affordable. Flag those that are there."""
        mark, to_mark, ends = mark_of(self._model), self._home.to_mark, starts.copy()
        early = np.flatnonzero(starts[:, -1] != mark)[: int(_MOST_MARKED_STEPS / (to_mark + 1))]
        ends[early] = trial_paths(self._program, starts[early], 1, (*self._stream, 2), 1, mark, to_mark).snapshots[0]
        return ends, ends[:, -1] == mark

    def _trials(self, starts: Ints, spacing: int, *numbers: int, count: int = TRIAL_SNAPSHOTS) -> Trials:
        """Run trial paths. The numbers name their random stream."""
        stream = (*self._stream, *numbers)
        return trial_paths(self._program, starts, spacing, stream, count, self._mark, self._home.to_mark)

    def _trial(self, starts: Ints, spacing: int, *numbers: int, count: int = TRIAL_SNAPSHOTS) -> tuple[Ints, Flags]:
        """Return the snapshots of `_trials`, and which of the paths met no fault."""
        paths, statuses, _ = self._trials(starts, spacing, *numbers, count=count)
        return paths, statuses == lanes.DONE

    def _classify(self, starts: Ints, spacing: int) -> tuple[Ints, Flags, Flags]:
        """Run a path from each start. Return the paths after their burn-in, which are held, and which are leaving."""
        paths, statuses, spacing = self._trials(starts, spacing, spacing)
        paths, sound = paths[BURN_IN:], statuses == lanes.DONE
        length = spacing * (len(paths) - 1)
        held, leaving = np.zeros((2, len(starts)), np.bool_)
        away = np.flatnonzero(sound & ~self._is_known(paths))
        if len(away):
            nearest_first = away[np.argsort(np.abs(paths[-1, away] - self._centre).sum(axis=1), kind="stable")]
            held[nearest_first], leaving[nearest_first] = self._held_and_leaving(paths[:, nearest_first], length)
        return paths, held, leaving

    def _held_and_leaving(self, paths: Ints, length: int) -> tuple[Flags, Flags]:
        """Return which of these paths, of `length` steps away from all known places, are held and which are leaving."""
        motion, values, home = (
            Motion.of(self._program, self._model, paths, length),
            paths.astype(float),
            self._places[0],
        )
        # These flags are by path and variable. A loose variable sets the path apart, and nothing is seen to hold it.
        apart = ranges_apart(values, home)
        frozen = (np.ptp(values, axis=0) == 0) & (self._has_few_values | (motion.diffusion == 0))
        # A variance ratio test: the variable has spread far less than free diffusion would have.
        confined = length * motion.diffusion > _CONFINEMENT_RATIO * (values.var(axis=0) + LATTICE_VARIANCE)
        loose = apart & ~frozen & ~confined
        # In a path that hardly travels, a loose variable may just be too slow for that test. The rules then decide.
        resting = np.flatnonzero(motion.known & ~(apart & motion.visible).any(axis=1))
        slow, variables = np.argwhere(loose[resting])[:_MOST_SLOW_TESTS].T
        if len(slow):
            loose[resting[slow], variables] = ~self._has_restoring_drift(paths[:, resting[slow]], variables)

        held = motion.known & ~loose.any(axis=1) & motion.diffusion.any(axis=1)
        for k in np.flatnonzero(~apart.any(axis=1)):  # apart only along the discriminant, so test the variance of that
            weights = discriminant(values[:, k], home)
            variance = np.var(np.sum(values[:, k] * weights, axis=1))
            held[k] &= length * np.sum(weights**2 * motion.diffusion[k]) > _CONFINEMENT_RATIO * variance
        outward_drift = motion.drift * np.sign(values[-1] - self._centre)
        some_outward, some_inward = (loose & (outward_drift > 0)).any(axis=1), (loose & (outward_drift < 0)).any(axis=1)
        return held, motion.known & some_outward & ~some_inward

    def _has_restoring_drift(self, paths: Ints, variables: Ints) -> Flags:
        """Return, for one variable of each path, whether it would drift back if it were shifted towards home."""
        each = np.arange(len(variables))
        values = paths[:, each, variables]
        offsets = values[-1] - self._centre[variables]
        shifts = np.minimum(4 * (np.ptp(values, axis=0) + 2), np.abs(offsets) / 2)  # well out of the path's own range
        shifted = paths.copy()
        shifted[:, each, variables] -= (np.sign(offsets) * shifts).astype(np.int64)
        moves = list_moves(self._program, np.concatenate([paths, shifted]).reshape(-1, paths.shape[2]))
        outward_drifts = moves.drift.reshape(2, *paths.shape)[:, :, each, variables] * np.sign(offsets)
        here, there = outward_drifts  # by time and path
        return (there.min(axis=0) > 0) & (there.mean(axis=0) > _RESTORING_RATIO * np.abs(here.mean(axis=0)))

    def _persists(self, states: Ints, held: Flags) -> Flags:
        """Return which of the held paths stay away for far longer than the pilot run took to settle."""
        spacing = _PERSISTENCE * self._home.length // TRIAL_SNAPSHOTS | 1
        if spacing <= self._confirming or not held.any():
            return held
        paths, sound = self._trial(states[held], spacing, spacing)
        persists = held.copy()
        persists[held] = sound & ~self._is_known(paths)
        return persists

    def _is_known(self, paths: Ints) -> Flags:
        """Return which paths overlap a known place, both in each variable and along the discriminant."""
        known, values = np.zeros(paths.shape[1], np.bool_), paths.astype(float)
        for place in self._places:
            near = ~known & ~ranges_apart(values, place).any(axis=1)
            known[near] = paths.shape[2] <= _MOST_JUDGED_BY_RANGES or discriminants_overlap(values[:, near], place)
        return known

    def _attracts_from_both_sides(self, path: Ints) -> bool:
        """Whether paths that start on either side of this one return to it.

        Fast moves to and fro, which cancel, can make a slowly drifting variable pass for a confined one.
        """
        moves = list_moves(self._program, path)
        distance, extent = path.mean(axis=0) - self._centre, np.ptp(path, axis=0) + 1
        fast = moves.diffusion.mean(axis=0) * self._confirming * len(path) > _CONFINEMENT_RATIO
        suspect = ~self._has_few_values & fast & (np.abs(distance) > 8 * extent)
        if not suspect.any():
            return True
        shift = on_lattice(np.where(suspect, 2 * extent * np.sign(distance), 0.0), moves.steps)
        starts = path[-1] + np.array([shift, -shift])
        starts = starts[np.all((self._low <= starts) & (starts <= self._high), axis=1)]
        paths, sound = self._trial(starts, self._confirming, 1)
        return not ranges_apart(paths[BURN_IN:, sound].astype(float), path.astype(float))[:, suspect].any()

    def _add_mode(self, path: Ints, from_start: bool) -> None:
        """Record the mode in which this path stays, unless it is known. More paths measure its extent."""
        if self._is_known(path[:, None])[0]:
            return
        home = self._places[0]
        switches = ranges_apart(path[:, None].astype(float), home)[0] & (np.ptp(home, axis=0) == 0)
        by_switch = switches.any() and list_moves(self._program, self._home.ends).steps[:, switches].any()
        starts = path[:: len(path) // 8]
        snapshots, _ = self._trial(starts, self._screening, len(self._places) + 1, count=4 * TRIAL_SNAPSHOTS)
        place = np.concatenate([path, *snapshots]).astype(float)
        # In a slow chain one path covers only a part of a mode. Then these lie beside home, and spread into it.
        beside_home = np.all(np.abs(path.mean(axis=0) - home.mean(axis=0)) <= 2 * np.ptp(home, axis=0))
        if beside_home and self._is_known(place[:, None])[0]:
            return
        self._places.append(place)
        self._found.modes.append(Mode(PilotRun(snapshots), bool(by_switch), from_start))

    def _follow(self, state: Ints, from_start: bool) -> None:
        """Follow the drift from the end of a leaving path, and record the escape or the mode that it leads to."""
        distances = np.abs(state - self._centre) / 4
        destination = follow_drift(self._program, self._model, state, distances, (*self._stream, 0), self._home.to_mark)
        if destination.fate is Fate.ESCAPES:
            self._found.escapes.append(destination._replace(state=state))
        elif destination.fate is Fate.SETTLES:
            paths, (status,), spacing = self._trials(destination.state[None], self._confirming)
            motion = Motion.of(self._program, self._model, paths, spacing * TRIAL_SNAPSHOTS)
            stays = status == lanes.DONE and motion.diffusion.any() and not motion.visible.any()
            # A wide mode holds its paths loosely, so two visits to it need not overlap.
            is_near_known = any(
                np.all(np.abs(paths[-1, 0] - place[0]) <= np.abs(place[0]) / 16 + np.ptp(place, axis=0))
                for place in self._places
            )
            if stays and not is_near_known:
                self._add_mode(paths[:, 0], from_start)


def _distinct_paths(paths: Ints, candidates: list[int], from_start: Flags) -> list[int]:
    """Choose a few of the candidates whose ranges differ. Those that set out from typical states come first."""
    chosen: list[int] = []
    for k in sorted(candidates, key=lambda k: from_start[k]):
        others = paths[:, chosen].astype(float)
        if len(chosen) < _MOST_CONFIRMED and ranges_apart(others, paths[:, k].astype(float)).any(axis=1).all():
            chosen.append(int(k))
    return chosen
