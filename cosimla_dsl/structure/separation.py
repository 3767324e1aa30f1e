"""Tests of whether paths keep apart from a place. A place is a sample of states, by state and variable.

Paths are by time, path and variable. Both are given as reals.
"""

import numpy as np

from cosimla_dsl.arrays import Flags, Floats

LATTICE_VARIANCE = 1 / 4  # of a variable that alternates between two neighbours; it keeps a sample variance above 0


def ranges_apart(paths: Floats, place: Floats) -> Flags:
    """Return, by path and variable, whether the range of the path and that of the place are disjoint."""
    return (paths.min(axis=0) > place.max(axis=0)) | (paths.max(axis=0) < place.min(axis=0))


def discriminant(paths: Floats, place: Floats) -> Floats:
    """Return the weights of Fisher's linear discriminant between each path and the place, for independent variables."""
    return (paths.mean(axis=0) - place.mean(axis=0)) / (paths.var(axis=0) + place.var(axis=0) + LATTICE_VARIANCE)


def discriminants_overlap(paths: Floats, place: Floats) -> Flags:
    """Return, by path, whether its range meets that of the place when both are projected on their discriminant."""
    weights = discriminant(paths, place)
    least_on_path = np.einsum("spv,pv->sp", paths, weights).min(axis=0)
    most_in_place = np.einsum("sv,pv->sp", place, weights).max(axis=0)
    return np.asarray(least_on_path <= most_in_place)
