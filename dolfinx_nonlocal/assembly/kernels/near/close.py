"""The pairs that touch or lie too close for a leaf's product rule, one by one."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.assembly.kernels.near.leaf import NearPairs
from dolfinx_nonlocal.assembly.kernels.near.output import Output, slot_for
from dolfinx_nonlocal.assembly.kernels.pairs.work import apply_matrix
from dolfinx_nonlocal.assembly.kernels.records import FACET, OMEGA, U
from dolfinx_nonlocal.support.simd.compiler import Record, call, inlined, routine

KNOWN_PAIRS = 2**15
_PROBES = 4  # places at which a pair is looked for
_EXPONENT_BITS = np.uint64(0x7FF << 52)
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing


class KnownPairs(NamedTuple):
    """The matrices of a linear operator for the pairs seen so far. On a grid, few are different.

    Attributes:
        keys: A hash of each pair's shape, or 0; shape (KNOWN_PAIRS,).
        matrices: Shape (KNOWN_PAIRS, corners of two cells, the same).
    """

    keys: np.ndarray
    matrices: np.ndarray


@inlined
def _load_pair(
    work: Record, first: Record, first_state: Record, second: Record, second_state: Record
) -> None:
    pair = work.pair
    pair.first_size, pair.size = first.size, first.size + second.size
    pair.weight = 2 * first.measure * second.measure
    pair.is_facet, pair.shared = second.role == FACET, 0
    for axis in range(3):  # differences from a nearby corner keep their digits
        pair.origin[axis], pair.normal[axis] = first.corners[0, axis], second.normal[axis]
    for element, state, offset in (first, first_state, 0), (second, second_state, pair.first_size):
        for k in range(element.size):
            for axis in range(3):
                pair.corners[offset + k, axis] = element.corners[k, axis] - pair.origin[axis]
            pair.corners[offset + k, U] = state.u[k] - second_state.u[0]
            pair.planned[offset + k] = element.planned[k] - second.planned[0]
            pair.shared_as[offset + k] = -1
    for i in range(first.size):
        for j in range(second.size):
            if first.vertices[i] == second.vertices[j]:
                pair.shared_as[i] = pair.shared_as[first.size + j] = pair.shared
                for axis in range(3):
                    work.batch.shared_face[pair.shared, axis] = first.corners[i, axis]
                pair.shared += 1


@inlined
def _comes_before(a: Record, b: Record) -> bool:
    """By their vertices, which are sorted by position. So a translation keeps the answer."""
    for k in range(a.size):
        if a.vertices[k] != b.vertices[k]:
            return a.vertices[k] < b.vertices[k]
    return False


@inlined
def _round_shape(pair: Record, radius: float, digits: int) -> np.uint64:
    """Round the corners to binary digits of the radius, and return a hash of them.

    Pairs with the same hash then have the same rule, whichever of them a thread meets first.
    """
    power_of_two = np.uint64(np.float64(radius).view(np.uint64) & _EXPONENT_BITS).view(np.float64)
    unit, key = power_of_two / (1 << digits), _MIXER
    scale = 1 / unit
    for k in range(1, pair.size):
        for axis in range(pair.first_size - 1):
            pair.corners[k, axis] = unit * np.floor(pair.corners[k, axis] * scale + 0.5)
            key = (key ^ np.float64(pair.corners[k, axis]).view(np.uint64)) * _MIXER
            key ^= key >> np.uint64(29)
    return (key * _MIXER) | np.uint64(1)


@inlined
def _integrate_linear(
    work: Record, radius: float, known: KnownPairs, stack: np.ndarray, rules: np.ndarray,
    settings: Record,
) -> bool:  # fmt: skip
    """Set the terms from the matrix, looked up or integrated. Returns whether there are any."""
    pair, terms, size = work.pair, work.terms, np.uint64(work.pair.size)
    key = _round_shape(pair, radius, settings.shape_digits)
    place = home = np.int64(key >> np.uint64(32)) % (KNOWN_PAIRS - _PROBES)
    while place < home + _PROBES - 1 and known.keys[place] != key and known.keys[place]:
        place += 1
    if known.keys[place] == key:
        for k in range(size):
            for m in range(size):
                terms.matrix[k, m] = known.matrices[np.uint64(place), k, m]
    else:
        work.tested, work.wants_matrix, work.wants_residual = pair.size, True, False
        call(settings.deals_rule, (work, stack, rules, settings))
        known.keys[place] = key
        for k in range(size):
            for m in range(size):
                known.matrices[np.uint64(place), k, m] = terms.matrix[k, m]
    # Only for cells that are apart: a shared vertex has its terms at one of its two corners.
    if not pair.shared and not terms.matrix[0, 0]:  # beyond the horizon
        return False
    apply_matrix(terms, pair, settings.wants_residual)
    return True


@inlined
def _add_terms(
    terms: Record, leaf: Record, lane: int, index: int, is_swapped: bool, elements: np.ndarray,
    output: Output, settings: Record,
) -> None:  # fmt: skip
    """The pair's first corners are those of the lane's cell, unless it `is_swapped`."""
    own_at, other_at = (leaf.size, 0) if is_swapped else (0, leaf.size)
    leaf.energy[lane] += terms.energy
    for cell, at in ((leaf.start + lane, own_at), (index, other_at)):
        for k in range(elements[cell].tested):
            row = elements[cell].rows[k]
            if row >= 0:
                output.residual[row] += terms.residual[at + k]
                if settings.wants_matrix:
                    for m in range(k + 1):
                        output.within_cells[cell, k, m] += terms.matrix[at + k, at + m]
    if not settings.wants_matrix:
        return
    for k in range(elements[index].tested):
        slot = slot_for(elements[index].rows[k], leaf, output)
        if slot >= 0:
            for m in range(leaf.size):
                output.couplings[slot, m, lane] += terms.matrix[other_at + k, own_at + m]


@routine
def integrate_close(
    leaf: Record, meetings: np.ndarray, near: NearPairs, work: Record, stack: np.ndarray,
    known: KnownPairs, output: Output, settings: Record,
) -> None:  # fmt: skip
    """Integrate the `close_lanes` of these meetings."""
    elements, states, rules = near.elements, near.states, near.rules
    pair, work.rounding2 = work.pair, leaf.batch.rounding2
    for meeting in meetings:
        if not meeting.close_lanes:
            continue
        for lane in range(leaf.count):
            if not meeting.close_lanes >> lane & 1:
                continue
            own, index = leaf.start + lane, int(np.int64(meeting.element))
            cell, other = elements[own], elements[index]
            may_jump = settings.jumps and other.role != OMEGA
            # A power law's pairs cost too little to repay the table, unless most are found there.
            repeats = settings.linear and other.size == cell.size and not settings.power_pair_rule
            repeats = repeats and not (settings.needs_points or may_jump)
            is_swapped = repeats and _comes_before(other, cell)
            first, second = (index, own) if is_swapped else (own, index)
            _load_pair(work, elements[first], states[first], elements[second], states[second])

            work.tested, work.integrated_shared = cell.size + other.tested, pair.shared
            work.wants_matrix, work.wants_residual = settings.wants_matrix, settings.wants_residual
            work.digits = settings.pair_digits[pair.shared]
            work.secant_share = leaf.secant_share
            if may_jump and pair.shared:
                work.secant_share = max(leaf.secant_share, states[own].wall_share)
                call(settings.jump_rule, (work, stack, rules, settings))
            elif repeats:
                radius = min(cell.radius, other.radius)
                if not _integrate_linear(work, radius, known, stack, rules, settings):
                    continue
            else:
                call(settings.deals_rule, (work, stack, rules, settings))
            _add_terms(work.terms, leaf, lane, index, is_swapped, elements, output, settings)
