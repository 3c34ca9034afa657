"""AutoSparseDMD with inputs, beside DMD with control and a subspace method."""

import itertools

import numpy as np
from scipy import signal

from skdmdsp import AutoSparseDMD, performance_loss
from tests import plants, records, systems

from .accuracy import N_SEEDS, covered, over, percent
from .measure import header, quietly, row, seconds, verdict

NOISES = {
    "5% white": {"noise": 0.05},
    "30% white": {"noise": 0.3},
    "30% red": {"noise": 0.3, "red": True},
    "process noise": {"noise": 0.05, "process_noise": 0.3},
}
TARGETS = {
    "robot_arm": 3.6,
    "cd_player": 26,
    "hair_dryer": 15,
    "glass_furnace": 55,
    "flexible_structure": 8,
}


def on_planted_systems():
    """1 to 4 modes, 1 to 3 inputs and 1 to 2,000 features."""
    header("noise", "systems", "right order, %", "95% intervals cover, %")
    sizes = (1, 2, 3, 4), (1, 2, 3), (1, 5, 50, 2000), range(max(N_SEEDS // 5, 1))
    for name, noise in NOISES.items():
        right, scores = zip(
            *over(itertools.product(*sizes), _judge, noise), strict=True
        )
        row(name, len(right), verdict(percent(right), at_least=90), covered(scores))


def _judge(n_groups, n_inputs, n_features, seed, noise):
    real_mode = (n_groups + n_inputs + seed) % 3 == 0
    plant = systems.record(
        n_groups, n_inputs, n_features, seed, real_mode=real_mode, **noise
    )
    model = AutoSparseDMD().fit(plant.X, inputs=plant.U)
    right = systems.has_right_order(model, plant)
    return right, systems.z_scores(model, plant) if right else []


def n4sid(X, U):
    """Return SIPPY's system, with its order from 1 to 20 chosen by AIC."""
    from sippy_unipi import system_identification

    found = system_identification(
        X.T, U.T, "N4SID", IC="AIC", SS_orders=[1, 20], SS_D_required=True
    )
    return found.A, found.B, found.C, found.D


def dmdc(X, U):
    """Return PyDMD's system at full rank, whose state is the outputs."""
    from pydmd import DMDc

    found = DMDc(svd_rank=-1, svd_rank_omega=-1).fit(X.T, U[:-1].T)
    transition = found.basis @ found.operator.as_numpy_array @ found.basis.T
    return transition, found.B, np.eye(X.shape[1]), np.zeros(found.B.shape)


def against_regression():
    """the same split of nine real plants, beside a least-squares ARX fit."""
    header("record", "error, %", "ARX's", "ratio")
    ratios = []
    for name in [*TARGETS, "winding", "evaporator", "exchanger", "mirror"]:
        record = systems.measured(name)
        ours = quietly(systems.simulation_error, *record)
        plain = float(systems.regression_error(*record))
        ratios.append(ours / plain)
        row(name, ours, plain, verdict(ours / plain, at_most=1.15))
    row("geometric mean", "", "", verdict(np.exp(np.log(ratios).mean()), at_most=0.62))


def on_measured_systems():
    """fit two thirds of a record, and simulate the rest from its inputs alone."""
    header("record", "modes", "error, %", "N4SID's", "DMDc's", "s", "N4SID's", "ratio")
    for name, target in TARGETS.items():
        X, U, cut = systems.measured(name)
        model, centred = AutoSparseDMD(), U - U[:cut].mean(axis=0)
        ours = seconds(_fit, model, X[:cut], U[:cut], repeats=2)
        theirs = seconds(quietly, n4sid, X[:cut], centred[:cut], repeats=2)
        simulated = model.forecast(len(X) - cut, future_inputs=U[cut:])
        error = verdict(performance_loss(X[cut:], simulated), at_most=target)
        peers = [quietly(_error, peer, X, centred, cut) for peer in (n4sid, dmdc)]
        row(
            name,
            model.n_modes_,
            error,
            *peers,
            ours,
            theirs,
            verdict(ours / theirs, at_most=3),
        )
    data, model = records.load("inputs"), AutoSparseDMD(dt=1 / 51200)
    X, U = data["X_hammer"], data["U_hammer"]
    ours, theirs = (
        seconds(_fit, model, X, U, repeats=1),
        seconds(quietly, n4sid, X, U, repeats=1),
    )
    found = records.nearest(model, systems.HAMMER)["frequency"].round().tolist()
    row(
        "hammer",
        model.n_modes_,
        f"{found} Hz",
        "",
        "",
        ours,
        theirs,
        verdict(ours / theirs, at_most=3),
    )


def _fit(model, X, U):
    quietly(model.fit, X, inputs=U)


def _error(peer, X, U, cut):
    simulated = signal.dlsim((*peer(X[:cut], U[:cut]), 1), U)[1][cut:]
    return 100 * np.linalg.norm(simulated - X[cut:]) / np.linalg.norm(X[cut:])


def in_loops():
    """planted plants of order 1 to 3 under feedback, in four kinds of noise."""
    header("plant", "method", "right order, %", "intervals cover, %", "pole error")
    for unstable in (False, True):
        loops = [plants.in_a_loop(seed, unstable) for seed in range(100, 148)]
        models = [quietly(AutoSparseDMD().fit, one.X, inputs=one.u) for one in loops]
        scores = list(map(plants.pole_scores, models, (one.poles for one in loops)))
        found = {
            "ours": [model.eigs_[plants.excited(model)] for model in models],
            "SIPPY": [quietly(_poles_by_n4sid, one) for one in loops],
            "ARX": [np.roots(_arx(one.X[:, 0], one.u)[1]) for one in loops],
        }
        for name, poles in found.items():
            pairs = list(zip(poles, (one.poles for one in loops), strict=True))
            right = percent([len(own) == len(true) for own, true in pairs])
            errors = [
                np.abs(np.c_[true] - np.r_[own, 0]).min(axis=1).max()
                for own, true in pairs
            ]
            cover = ""
            if name == "ours":
                right = verdict(right, at_least=90)
                cover = covered([one for one in scores if one is not None])
            row(
                "unstable" if unstable else "stable",
                name,
                right,
                cover,
                np.median(errors),
            )


def with_dead_times():
    """one or two lags behind a dead time of 0 to 100 rows."""
    header("input", "order", "ours, %", "ARX, %", "SIPPY's gain alone, %")
    for kind, order in itertools.product(("step", "binary"), (1, 2)):
        results = []
        for seed in range(100, 130):
            test = plants.with_dead_time(seed, order, kind)
            model = quietly(AutoSparseDMD().fit, test.X, inputs=test.u)
            b, a, delay = _arx(test.X[:, 0], test.u, delays=range(120))
            results.append(
                [
                    plants.is_right(
                        test, model.input_delays_[0], plants.static_gain(model)
                    ),
                    plants.is_right(test, delay, b.sum() / a.sum()),
                    plants.is_right(test, test.delay, quietly(_gain_by_n4sid, test)),
                ]
            )
        ours, *peers = 100 * np.mean(results, axis=0)
        row(kind, order, verdict(ours, at_least=90), *peers)


def _arx(x, u, delays=(0,)):
    """Return b, a and the delay of the regression that Schwarz's criterion picks."""
    rows = np.arange(6, len(x))[:, None]
    best = (np.inf,)
    for order, delay in itertools.product(range(1, 7), delays):
        lags = rows - np.arange(1, order + 1)
        design = np.c_[-x[lags], u[(lags - delay).clip(0)], np.ones(len(rows))]
        solution = np.linalg.lstsq(design, x[6:], rcond=None)[0]
        misfit = np.sum((x[6:] - design @ solution) ** 2)
        criterion = len(rows) * np.log(misfit) + 2 * order * np.log(len(rows))
        if criterion < best[0]:
            best = criterion, solution[order:-1], np.r_[1, solution[:order]], delay
    return best[1:]


def _centred_n4sid(test):
    return n4sid(test.X - test.X.mean(), np.c_[test.u - test.u.mean()])


def _poles_by_n4sid(test):
    return np.linalg.eigvals(_centred_n4sid(test)[0])


def _gain_by_n4sid(test):
    try:
        A, B, C, D = _centred_n4sid(test)
    except (np.linalg.LinAlgError, ValueError):
        return np.nan
    return (C @ np.linalg.solve(np.eye(len(A)) - A, B) + D).item()
