"""`fit_narx` on public benchmarks, beside a linear model and sysidentpy's polynomial NARX.

Usage: python narx.py FOLDER [names], where the folder has the files that plants.py reads.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS

import plants
from steroid._decouple.result import parameter_count
from steroid.sysid import SimulationWarning, fit_narx

SEEDS, FRESH = range(2000, 2005), range(3000, 3020)  # the method was tuned on seeds 0 to 3
PEER_SIZES = (2, 5), (2, 8), (2, 14), (3, 8), (3, 12), (3, 20), (3, 35), (3, 60)  # degrees and terms
# sysidentpy's test errors on the nine plants, with lags that it chose on held-out data. They came with the
# data.
PEER_ERRORS = {"damper": 40, "exchanger": 0.26, "cstr": 0.034, "buck": 1.15, "dryer": 0.116, "drives": 0.51,
               "arm": 0.010, "ball_and_beam": 0.057, "emps": 0.0047}  # fmt: skip
GIVEN = 5  # initial outputs
warnings.simplefilter("ignore", SimulationWarning)
np.seterr(all="ignore")


def errors(simulate, case):
    """NaN for a run that diverges."""
    return [
        np.sqrt(np.mean((simulate(u, y[:GIVEN]) - y)[skip:] ** 2)) / case.unit for u, y, skip in case.tests
    ]


def polynomial_narx(case):
    """Terms by FROLS. The degree and their number are chosen by a free run on the last quarter."""
    (u, y), cut = case.training, 3 * len(case.training[0]) // 4
    (mean_u, unit_u), (mean_y, unit_y) = ((own.mean(), own.std()) for own in (u, y))
    lags = {"xlag": case.options["input_lags"], "ylag": case.options["output_lags"]}

    def fitted(degree, terms):
        model = FROLS(order_selection=False, n_terms=terms, basis_function=Polynomial(degree), **lags)
        # Its input lags begin at one, so the input goes in a step early.
        model.fit(X=np.roll((u - mean_u) / unit_u, -1)[:cut, None], y=(y[:cut, None] - mean_y) / unit_y)

        def simulate(u, initial):
            early, start = np.roll((u - mean_u) / unit_u, -1), (initial[: model.max_lag] - mean_y) / unit_y
            return model.predict(X=early[:, None], y=start[:, None])[:, 0] * unit_y + mean_y

        return np.nan_to_num(np.std(simulate(u[cut:], y[cut:]) - y[cut:]), nan=np.inf), terms, simulate

    _, terms, simulate = min((fitted(*size) for size in PEER_SIZES), key=lambda own: own[0])
    return terms, simulate


def report(name, case, fresh=(), with_peer=True):
    start = time.perf_counter()
    model = fit_narx(*case.training, **case.options)
    seconds, linear = time.perf_counter() - start, fit_narx(*case.training, **case.options, branches=0)
    terms, peer = polynomial_narx(case) if with_peer else (0, None)
    lost = sum(np.isnan(model.simulate(u, y[:GIVEN])[-1]) for u, y in fresh)
    scores = (
        np.round(errors(own, case), 4) if own else "-" for own in (linear.simulate, peer, model.simulate)
    )
    cells = (
        name,
        *scores,
        terms,
        parameter_count(model.decoupling),
        f"{seconds:.0f} s",
        f"{lost}/{len(fresh)}",
    )
    print(*cells, sep=" | ", flush=True)
    return model


def report_with_no_settings(folder):
    """On nine measured plants. Errors of several outputs are relative."""
    data = np.load(Path(folder, "plants.npz"))
    print("plant | mean | sysidentpy, as recorded | fit_narx | its validation | time | warnings")
    for name, peer_error in PEER_ERRORS.items():
        u, y, u_test, y_test = (data[f"{name}.{part}"] for part in ("u", "y", "u_test", "y_test"))
        start = time.perf_counter()
        with warnings.catch_warnings(record=True, action="always") as told:
            model = fit_narx(u, y)
        seconds = time.perf_counter() - start
        unit = y_test.std(axis=0) if len(model.outputs) > 1 else 1
        misses = (
            y_test - y.mean(axis=0),
            (model.simulate(u_test, y_test[:20]) - y_test)[20:],
            model.validation_errors[len(model.decoupling.bias)],
        )
        mean, ours, validation = (f"{np.sqrt(np.mean((miss / unit) ** 2)):.3g}" for miss in misses)
        messages = [str(warning.message)[:40] for warning in told]
        print(name, mean, peer_error, ours, validation, f"{seconds:.0f} s", messages, sep=" | ", flush=True)


folder, *names = sys.argv[1:]
print(
    "data | linear | sysidentpy | fit_narx | their terms | our parameters | time | fresh inputs that diverge"
)
for name in names or ("tanks", "f16", "silverbox", "bouc_wen", "four_records", "plants"):
    if name == "plants":
        report_with_no_settings(folder)
    elif name == "bouc_wen":
        fresh = [plants.bouc_wen(folder, seed).training for seed in FRESH]
        for seed in SEEDS:
            model = report(f"{name} {seed}", case := plants.bouc_wen(folder, seed), fresh)
        sweep, start = case.tests[1][0], time.perf_counter()
        model.simulate(sweep, np.zeros(GIVEN))
        each = (time.perf_counter() - start) / len(sweep) / len(model.decoupling.bias)
        print(f"simulate: {1e6 * each:.3f} us for each step and branch")
    elif name == "four_records":
        cases = [plants.bouc_wen(folder, seed) for seed in SEEDS[:4]]
        records = tuple(map(list, zip(*(case.training for case in cases), strict=True)))
        options = cases[0].options | {"effort": 4}
        report(
            "bouc_wen, four records", cases[0]._replace(training=records, options=options), with_peer=False
        )
    else:
        report(name, getattr(plants, name)(folder))
