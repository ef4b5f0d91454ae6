"""A subclass that overrides one of PS-ADMM's updates, against the equations as plain loops."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import box, each, problem

import unfolded
from unfolded import Parameter, PSADMMModel, UnfoldedError
from unfolded.link.channel import Channel, Observation

RHO, GAIN, STEP = [2.0, 3.0, 5.0], [[1.2, 1.1], [1.5, 1.2], [2.0, 1.3]], [0.6, 1.4, 0.9]


class WithStep(PSADMMModel):
    def parameters_for(self, qam):
        return {**super().parameters_for(qam), "step": Parameter(1.0, low=0)}


class Plane(WithStep):
    name = "changed_plane"

    def update_plane(self, unclipped, q, layer):
        return super().update_plane(layer.values["step"] ** q * unclipped, q, layer)


class X0(WithStep):
    name = "changed_x0"

    def update_x0(self, before, s, layer):
        return before.x0 + layer.values["step"] * (super().update_x0(before, s, layer) - before.x0)


class Y(WithStep):
    name = "changed_y"

    def update_y(self, before, s, x0, layer):
        return before.y + layer.values["step"] * layer.rho * (x0 - s)


def loops(changed, r, h):
    scale = np.sqrt(np.mean(abs(h) ** 2))
    r, h, eye = r / scale, h / scale, np.eye(h.shape[1])
    planes, x0, y = [0j * eye[0]] * 2, 0, 0
    for rho, gain, step in zip(RHO, GAIN, STEP, strict=True):
        a, b, c = (step if changed is kind else 1 for kind in (Plane, X0, Y))
        planes[0] = box(a * gain[0] * (x0 + y / rho - 2 * planes[1]), 1)
        planes[1] = box(a**2 * gain[1] / 2 * (x0 + y / rho - planes[0]), 1)
        s = planes[0] + 2 * planes[1]
        fitted = np.linalg.solve(h.conj().T @ h + rho * eye, h.conj().T @ r + rho * s - y)
        x0 = x0 + b * (fitted - x0)
        y = y + c * rho * (x0 - s)
    return x0


@pytest.mark.parametrize("changed", [Plane, X0, Y])
def test_every_path_runs_the_changed_update(changed):
    numbers = {"rho": RHO, "gain": GAIN, "step": STEP}
    values = {name: torch.tensor(x, dtype=torch.float64) for name, x in numbers.items()}
    r, h, _ = problem(0, 6, 4, 16, 2.0)
    expected, model, qam = (
        each(lambda r, h: loops(changed, r, h), r, h),
        changed(),
        unfolded.QAM(16),
    )
    assert abs(expected - each(lambda r, h: loops(None, r, h), r, h)).max() > 0.1

    detector = model.detector(model.table(values, {"antennas": 6, "users": 4, "qam": 16}))
    assert_allclose(detector(r.astype("c8"), h.astype("c8")), expected, atol=1e-4)
    seen = Observation.of(Channel(torch.tensor(h)), torch.tensor(r)[:, None], 2.0)
    for x0 in (
        model.by_layer(seen, values, qam)[-1],
        model.last_layer(seen, values)[0].x0,  # The LLRs start from it.
        changed(tolerance=0.0).run(seen, values, qam),
    ):
        assert_allclose(x0[:, 0], expected, atol=1e-9)


def test_an_added_parameter_needs_a_name_for_its_tables():
    with pytest.raises(UnfoldedError, match=r"adds the parameter step.*a name of its own"):
        unfolded.train(model=WithStep(), antennas=4, users=2)
