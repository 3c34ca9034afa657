"""AutoSparseDMD with inputs, beside DMD with control and a subspace method."""

import itertools

import numpy as np
from scipy import signal

from skdmdsp import AutoSparseDMD, performance_loss
from tests import records, systems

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


def on_measured_systems():
    """fit two thirds of a record, and simulate the rest from its inputs alone."""
    if not records.AVAILABLE:
        return print("Skipped:", records.ABSENT)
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
