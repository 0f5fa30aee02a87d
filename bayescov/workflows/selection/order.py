"""The order of antedependence: Gabriel's tests, and a search for one order per occasion."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from bayescov.api.estimate import Estimate
from bayescov.api.model import Model
from bayescov.base.tables import Table, with_notes
from bayescov.base.validation import check_count, read_choice
from bayescov.errors import IdentificationError, SpecificationError, listing
from bayescov.specification.variants import not_held
from bayescov.structures import Antedependence
from bayescov.structures.antedependence import MAX_UNSTRUCTURED_OCCASIONS
from bayescov.workflows.ranking import CRITERIA, Ranking
from bayescov.workflows.selection.attempts import fit_variants, fixed_value_notes, require_model
from bayescov.workflows.selection.bartlett import CORRECTED, ratio
from bayescov.workflows.selection.searching import rank

SIZE = 0.05


def antedependence_tests(
    model: Model,
    max_order: int = 5,
    *,
    correct: bool = True,
    executor: Executor | None = None,
    progress: bool = True,
) -> Table:
    """Gabriel's likelihood-ratio tests of each order of antedependence, against the next and against unstructured.

    The fits are ML, with the model's mean and the ``by`` of its structure, so visits may be missed.

    Parameters
    ----------
    max_order
        The highest order to test.
    correct
        Apply Bartlett's correction to the p values. Without it they are much too small in small samples.
    executor, progress
        As in `search`.

    Returns
    -------
    DataFrame
        By order: its ``log_likelihood``; the ``statistic``, ``df`` and ``p_value`` against the next order; and the
        same with the prefix ``unstructured_``. Statistics are uncorrected. ``attrs["order"]`` is the lowest order
        that no test rejects at 5%, or None.

    Examples
    --------
    >>> import bayescov as bc
    >>> model = bc.Model("distance ~ C(age) * sex", bc.datasets.load("dental"), subject="subject", time="age")
    >>> bc.antedependence_tests(model, progress=False).attrs["order"]
    2
    """
    n = _occasions(model, max_order)
    orders = range(min(max_order, n - 2) + 1)
    full = [n - 1] if n <= MAX_UNSTRUCTURED_OCCASIONS else []
    fits = _fit_orders(model, [*orders, len(orders), *full], executor, "Fitting orders" if progress else None)
    _refuse_unnested(model, [fit for fit in fits.values() if not isinstance(fit, str)])
    rows = []
    uncorrected = False
    for order in orders:
        fit = fits[order]
        row = {"log_likelihood": np.nan if isinstance(fit, str) else fit.log_likelihood}
        for prefix, larger in (("", order + 1), ("unstructured_", n - 1)):
            test = ratio(fit, fits.get(larger, "not fitted"), correct)
            uncorrected |= test.correction == 1
            row |= {prefix + name: getattr(test, name) for name in ("statistic", "df", "p_value")}
        rows.append(row)
    frame = pd.DataFrame(rows, pd.Index(orders, name="order")).astype({"df": "Int64", "unstructured_df": "Int64"})
    stands = frame.index[(frame["p_value"] >= SIZE) & ~(frame["unstructured_p_value"] < SIZE)]

    notes = ["Likelihood ratios of ML fits, against the next order and against an unstructured Σ."]
    notes += fixed_value_notes(model, {f"Order {order}": fit for order, fit in fits.items()})
    if correct:
        notes.append(CORRECTED)
    if correct and uncorrected:
        notes[-1] += " Some could not be: that needs enough pairs of visits, and a Σ with nothing added or fixed."
    notes += [f"Order {order} failed. {reason}" for order, reason in fits.items() if isinstance(reason, str)]
    notes += [] if full else [f"An unstructured Σ takes at most {MAX_UNSTRUCTURED_OCCASIONS} occasions."]
    notes += [f"The lowest order that no test rejects at {SIZE:.0%} is {order}." for order in stands[:1]]
    table = with_notes(frame, notes)
    table.attrs["order"] = int(stands[0]) if len(stands) else None
    return table


def variable_order(
    model: Model,
    max_order: int = 5,
    *,
    criterion: str = "bic",
    executor: Executor | None = None,
    progress: bool = True,
) -> Ranking:
    """Choose an order of antedependence for each occasion, by an information criterion of ML fits.

    From the best constant order, each occasion in turn takes its best order until none changes. That is the
    best of all if the mean has its own coefficients at each visit and no subject returns after a missed one.

    Parameters
    ----------
    max_order
        The highest order at any occasion.
    criterion, executor, progress
        As in `search`.

    Returns
    -------
    Ranking
        As from `search`: the chosen orders beside each constant one. ``attrs["order"]`` has the chosen orders,
        and ``best`` their fit.

    Examples
    --------
    >>> import bayescov as bc
    >>> model = bc.Model("distance ~ C(age) * sex", bc.datasets.load("dental"), subject="subject", time="age")
    >>> len(bc.variable_order(model, progress=False).attrs["order"])
    4
    """
    n = _occasions(model, max_order)
    criterion = read_choice("criterion", criterion, CRITERIA)
    constant = _fit_orders(model, range(min(max_order, n - 1) + 1), executor, "Fitting orders" if progress else None)
    start = rank(model, constant, criterion, "ml")
    if not start.fits:
        raise IdentificationError(f"No order of antedependence could be fitted. Order 0: {constant[0]}")
    best = start.best
    chosen = tuple(min(int(start.index[0]), place) for place in range(n))
    tried = {chosen}
    previous = None
    while chosen != previous:
        previous = chosen
        for place in range(1, n):
            others = [(*chosen[:place], order, *chosen[place + 1 :]) for order in range(min(place, max_order) + 1)]
            title = f"Occasion {place + 1} of {n}" if progress else None
            for orders, fit in _fit_orders(model, [o for o in others if o not in tried], executor, title).items():
                if not isinstance(fit, str) and getattr(fit, criterion) < getattr(best, criterion) - 1e-6:
                    best = fit
                    chosen = orders
            tried.update(others)
    outcomes = {f"AD({order})": fit for order, fit in constant.items()}
    if best is not start.best:
        outcomes[f"AD({', '.join(map(str, chosen))})"] = best
    ranking = rank(model, outcomes, criterion, "ml")
    ranking.attrs["order"] = chosen
    return ranking


def _refuse_unnested(model: Model, fits: list[Estimate]) -> None:
    lost = [set(not_held(model, fit.model)) for fit in fits]
    if partly := set().union(*lost).difference(set.intersection(*lost) if lost else ()):
        raise SpecificationError(
            f"priors fixes {listing(sorted(partly))}, which only the higher orders have, so the orders are not tested "
            "one within another. Leave it out of priors, or compare two fits by bc.likelihood_ratio_test."
        )


def _occasions(model: Model, max_order: int) -> int:
    require_model(model)
    model.problem.require("structure_tests", "A test of the order of antedependence")
    check_count("max_order", max_order, 0)
    schedule = model.problem.design.covariance.grid.visits.schedule
    if not schedule.shared and model.occasions != "own":
        raise SpecificationError(
            "Antedependence needs visits that subjects share, but this model has own occasions. Round the times to "
            "visits, or pass occasions='own' to match each subject's first, second, ... visit."
        )
    if schedule.size < 2:
        raise SpecificationError("An order of antedependence needs at least two occasions, and the data have one.")
    return schedule.size


def _fit_orders(
    model: Model, orders: Iterable[Any], executor: Executor | None, progress: str | None
) -> dict[Any, Estimate | str]:
    variants = {order: {"covariance": Antedependence(order, by=model.covariance.by)} for order in orders}
    return fit_variants(model, variants, "ml", executor, progress if variants else None)
