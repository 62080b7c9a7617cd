"""Choosing windows: stretches of time, each with fine cells only where the fronts pass in it.

Pilots march through the span. Each has fine cells ahead of the fronts, and counts for as long as it
is resolved. Its stretch then joins the last window, unless that would need too many more cells.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.mesh import Mesh
from gg_mol.description.problem import lowered, lowered_snapshot
from gg_mol.description.terms import Role
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.errors import InputError, IntegrationError
from gg_mol.expressions.trees import names_of
from gg_mol.integration.contract import StepFailure
from gg_mol.refinement import grading
from gg_mol.refinement.grading import MOST_PILOTS, PILOT_DENSITY, Widths, work_of
from gg_mol.refinement.handover import fields_at_end, states_on
from gg_mol.refinement.runs import PILOT_ERROR, Runs
from gg_mol.refinement.windows import SMALL, NoWindows, Window, Windows
from gg_mol.results.remapping import remapped
from gg_mol.results.solution import Solution, layout_of

# The cells that fronts cross in a window. With fewer, setting up its runs costs more than is saved.
TRAVEL = 250
_REACH = 1.25  # times that: the fine cells ahead of a front
_SPARE = 8  # fine cells of a pilot on each side of a front's way
_GROWTH = 0.15  # of the widths, from cell to cell
_TIMES, _MOST_STEPS = 32, 600  # of a pilot; an unresolved one would take far more steps, in vain
_SHORTER, _LONGER = 8, 4  # the most by which the span changes from one pilot to the next
_SETTING_UP, _LEVELS = 3e5, 3  # the work of any pilot; and that of the third level over its own
_CRAWL = 1.5e8  # work still to come, if pilots run out of steps, as they do at a melting front
_UNSTABLE = 12  # e-folds, over the span


class _Stretch(NamedTuple):
    """A pilot for as long as it is resolved, and the `widths` that it wants at each saved time."""

    run: Solution
    seen: Solution  # the same, with the averages over the mesh of the widths
    widths: Widths
    travel: float  # the cells that it needs beyond those of any one time
    most_cells: float  # of a window that holds it

    def on_the_way(self, ranges: Array) -> Widths:
        """Return the widths that the fronts need; between saved times, those that the pilot had."""
        from scipy.ndimage import minimum_filter1d

        (mesh, wanted), fields = self.widths.during(slice(None)), layout_of(self.seen).by_field
        crossed = np.abs(np.diff(fields(self.seen.y), axis=0)).sum(axis=2)
        crossed = (crossed / ranges[: crossed.shape[1]]).max()  # cells, from one time to the next
        gap = round(max(crossed, mesh.cells / len(self.seen.t)))
        near = np.maximum(minimum_filter1d(wanted, 2 * gap + 1), PILOT_DENSITY * mesh.widths)
        return Widths(mesh, minimum_filter1d(np.minimum(wanted, near), 2 * _SPARE + 1))


class Follower:
    """Goes on from a `first` pilot across the whole span, which has found a front.

    All runs cut each cell that resolves the solution into some `parts`, so that the fronts in them
    have much the same speed. The rest is as in `Runs`.
    """

    def __init__(
        self,
        runs: Runs,
        first: Solution,
        negligible: Callable[[Solution], Array],
        parts: int,
        earliest: float,
    ) -> None:
        assert isinstance(first.mesh, Mesh)
        self.runs, self.mesh, self.parts, self.earliest = runs, first.mesh, parts, earliest
        self.negligible, self.least, self.ranges = negligible, negligible(first), runs.ranges(first)
        self.tallest = first  # the last pilot to widen a range; a front may be stuck in the first
        self.widest, self.work = float(grading.widest_of(first.mesh)[0]), 0.0
        self.travel = TRAVEL / math.sqrt(parts * len(first.fields))
        self.unread = (first, first) if parts == 1 else None

    @property
    def errors(self) -> Array:
        """What a pilot's step may err by."""
        return np.minimum(self.least, PILOT_ERROR * self.ranges) / self.parts**2

    def windows(self, density: float, most_work: float) -> Windows:
        """Return the windows, whose first level has `density` cells for each wanted one."""
        windows, saved, latest = list[Window](), list[Widths](), None
        for stretch in self._stretches(most_work):
            (_, run, widths, _, most_cells), wanted = stretch, stretch.on_the_way(self.ranges)
            if latest and (both := latest.joined(wanted)).cells < most_cells:
                wanted, _ = both, windows.pop()
            control, latest = wanted.for_levels(density, growth=_GROWTH), wanted
            state = remapped(fields_at_end(run), widths.mesh, control)
            # A level may meet a terminal event a little later than the pilot.
            end = self.runs.problem.t_span[1] if run.status == "event" else float(run.t[-1])
            windows.append(Window(end, control, state))
            saved += self._for_output(run, widths)
        output = functools.reduce(Widths.joined, saved).for_levels(density, growth=_GROWTH)
        return Windows(self.runs, windows, output, self.parts, self.ranges, self.errors)

    def _for_output(self, run: Solution, widths: Widths) -> list[Widths]:
        """Return the widths that the user's saved times and events within a run need, if any."""
        times = np.concatenate([self.runs.times, *run.t_events])
        if not (times := times[(times >= run.t[0]) & (times <= run.t[-1])]).size:
            return []
        around = np.append(run.t.searchsorted(times), run.t.searchsorted(times, "right") - 1)
        mesh = widths.during(np.maximum(around - 1, 0)).for_levels(growth=_GROWTH)
        return [Widths(mesh, mesh.widths)]

    def _stretches(self, most_work: float) -> Iterator[_Stretch]:
        (t, end), before = self.runs.problem.t_span, None
        length = end - t
        while t < end:
            stretch = self._resolved(before, t, self._end_of(t, length))
            before, seen, widths, travel, _ = stretch
            length, t = before.t[-1] - t, end if before.status == "event" else float(before.t[-1])
            to_come = (_SETTING_UP + _LEVELS * work_of(before)) * (end - t) / length
            is_foreseen = travel > self.travel / 2 and not self.runs.options.get("events")
            is_crawling = before.stats.steps >= _MOST_STEPS * self.parts and to_come > _CRAWL
            if is_crawling or self.work + to_come * is_foreseen > 2 * most_work:
                raise NoWindows
            yield stretch
            if t < end:
                length *= self.travel / max(travel, self.travel / _LONGER)
                self._use(self._ahead(seen, widths.during(slice(-1, None))))

    def _end_of(self, start: float, length: float) -> float:
        """Return where a pilot of about this length ends, so that no scrap of the span is left."""
        end = self.runs.problem.t_span[1]
        count = math.ceil((end - start) / length - 0.1)
        return start + (end - start) / count if count > 1 else end

    def _use(self, widths: Widths) -> None:
        self.mesh = grading.smoothed(widths.for_pilot(growth=_GROWTH), 1)

    def _resolved(self, before: Solution | None, start: float, until: float) -> _Stretch:
        """Refine the cells and shorten the span until a pilot begins resolved."""
        narrowest, was_held = math.inf, False
        for _ in range(MOST_PILOTS):
            (run, seen), self.unread = self.unread or self._pilot(before, until), None
            self.work += _SETTING_UP + _LEVELS * work_of(run)
            mesh, wanted = widths = self._wanted(seen)
            so_far = Widths(mesh, np.minimum.accumulate(wanted))
            at_once = np.maximum.accumulate(widths.cells)
            travel, usual = so_far.cells - at_once, max(self.travel, at_once[-1])
            if rows := int((so_far.are_met & (travel < 2 * usual)).sum()):
                most_cells = at_once[rows - 1] + _REACH * usual
                kept = _up_to(run, rows), _up_to(seen, rows), Widths(mesh, wanted[:rows])
                return _Stretch(*kept, travel[rows - 1], most_cells)
            rows = max(int((travel < usual).sum()), 1)
            needed, length = widths.during(slice(rows)), run.t[rows] - start
            last, narrowest = narrowest, wanted[0].min()
            if is_held := narrowest > last / 2:  # a front may have left the fine cells at once
                needed, length = needed.at_most(PILOT_DENSITY * mesh.widths), length * was_held
            was_held = is_held and not was_held  # an earlier time may show a thinner layer instead
            until = min(self._end_of(start, max(length, (until - start) / _SHORTER)), until)
            self._use(needed)
        raise NoWindows

    def _pilot(self, before: Solution | None, until: float) -> tuple[Solution, Solution]:
        """Return a pilot, and the same with the parts of each cell averaged."""
        mesh = grading.smoothed(self.mesh, self.parts) if self.parts > 1 else self.mesh
        try:
            problem = self.runs.continued(before, mesh, until)
            times = self.runs.pilot_times(problem.t_span, _TIMES, self.earliest)
            steps = _MOST_STEPS * self.parts
            run = self.runs.loosely(problem, self.errors, times, small=SMALL, max_steps=steps)
        except (InputError, StepFailure):
            raise NoWindows from None
        except IntegrationError as error:  # it is out of steps, or its cells may be to blame
            if not error.solution:
                raise NoWindows from None
            run = error.solution
        if self.parts == 1:
            return run, run
        whole = Mesh(mesh.edges[:: self.parts], mesh.geometry, mesh.pinned)
        problem, y = self.runs.continued(before, whole, until), states_on(whole, run, run.y)
        return run, dataclasses.replace(run, y=y, mesh=whole, problem=problem)

    def _wanted(self, run: Solution) -> Widths:
        if len(run.t) < 2:
            raise NoWindows
        if ((ranges := self.runs.ranges(run)) > 2 * self.ranges).any():
            self.tallest, self.ranges = run, np.maximum(self.ranges, ranges)
            self.least = np.maximum(self.least, self.negligible(run))
        if self._is_unstable(_up_to(run, 1)):
            raise NoWindows
        self.runs.raise_sizes(run)
        return grading.wanted_by_time(run, self.least, np.inf)[0].at_most(self.widest)

    def _ahead(self, run: Solution, widths: Widths) -> Widths:
        """Extend the finest cells of each front along its way, from where it is after a run."""
        assert run.problem
        (mesh, wanted), (left, right) = widths, widths.mesh.span
        last, earlier = fields_at_end(run), fields_at_end(_up_to(run, len(run.t) - 2))
        drift = (earlier - last) * np.gradient(last + earlier, axis=0)
        drift = np.convolve((drift / self.ranges[: last.shape[1]] ** 2).sum(1), np.ones(9), "same")
        padded = np.concatenate([[np.inf], wanted, [np.inf]])
        is_least = (wanted < padded[:-2]) & (wanted <= padded[2:]) & (wanted < self.widest)
        cells, reach = np.flatnonzero(is_least), _REACH * max(self.travel, float(widths.cells))
        is_periodic = lowered(run.problem).structure.equations.periodic[0]
        while cells.size:
            cell = cells[wanted[cells].argmin()]
            x, length = mesh.centres[cell], reach * wanted[cell]
            zone = np.sort([x, x + np.sign(drift[cell]) * length])
            for shift in (right - left) * np.arange(-is_periodic, is_periodic + 1):
                edges = np.union1d(np.clip(zone + shift, left, right), [left, right])
                inside = (edges[:-1] >= zone[0] + shift) & (edges[:-1] < zone[1] + shift)
                widths = widths.joined(Widths(Mesh(edges), np.where(inside, wanted[cell], np.inf)))
            cells = cells[np.abs(mesh.centres[cells] - x) > length / 8]  # not of the same front
        return widths

    def _is_unstable(self, run: Solution) -> bool:
        """Say whether a disturbance would grow where the fields are flat, at the end of a run.

        A front into such a state is pulled by its faint leading edge, which needs fine cells too.
        """
        assert run.problem
        terms = lowered(run.problem).structure.terms.items()
        if not any(names_of(term.tree) for (role, *_), term in terms if role is Role.REACTION):
            return False
        changes = np.abs(fields_at_end(run)[4:] - fields_at_end(run)[:-4])
        flat = 2 + np.flatnonzero((changes < self.least[: len(run.fields)]).all(axis=1))
        if not flat.size:
            return False
        pde = DiscretePDE.of(*lowered_snapshot(run.problem))
        cells = flat[np.linspace(0, flat.size - 1, 16).astype(int)]
        rates = np.linalg.eigvals(pde.reaction_slopes(run.t[-1:], run.y[-1:], cells)).real
        return bool(rates.max() * (self.runs.problem.t_span[1] - run.t[-1]) > _UNSTABLE)


def _up_to(run: Solution, row: int) -> Solution:
    status = run.status if row + 1 == len(run.t) else "finished"
    return dataclasses.replace(run, t=run.t[: row + 1], y=run.y[: row + 1], status=status)
