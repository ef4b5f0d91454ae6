"""PS-ADMM as a `Model`: it learns log ρ and the logit of α_q / (4^(q-1)·ρ)."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, LabelledDetector
from unfolded.detectors.linear import MMSE
from unfolded.errors import UnfoldedError, check_whole
from unfolded.kernel import layout, native
from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM
from unfolded.link.simulation import Link
from unfolded.link.tracing import tracked
from unfolded.models.base import Model, Tuner
from unfolded.models.hooks import Follow
from unfolded.models.identity import overrides
from unfolded.models.parameters import Parameter, ReadOut, Values
from unfolded.models.ps_admm import by_snr, demapper, iteration, paper, starts
from unfolded.models.ps_admm.detector import PSADMM
from unfolded.models.ps_admm.fixed_point.detector import BitTruePSADMM
from unfolded.models.ps_admm.inverses import Inverses
from unfolded.models.ps_admm.iteration import Penalties, Solver, State, Updates
from unfolded.models.table_detector import check_order
from unfolded.system import MAX_LAYERS, System, planes_of
from unfolded.tables import penalties
from unfolded.tables.table import Table

LOG_RHO_LIMIT = 27.0  # Within the range that a table allows.
ABOVE_LIMIT = 1.001  # Keeps a ρ clear of the limit that a fixed α sets.
UPDATES = ("update_plane", "update_x0", "update_y")


class PSADMMModel(Updates, Model):
    """PS-ADMM as a model. To change one step, override `update_plane`, `update_x0` or `update_y`.

    A subclass with a `name` of its own may add parameters in `parameters_for`. The updates find
    them in `layer.values`.

    The model's own parameters are `rho` and `gain`, which is 1 / (1 - α_q / (4^(q-1)·ρ)).
    A gain of 1 + exp(w) keeps 0 <= α_q < 4^(q-1)·ρ, by seven float32 steps at the largest w.

    Args:
        normalize: Whether ρ is meant for H at unit power, as it is in every learned table.
        tolerance: If given, a vector's estimate stops changing once its residual is below it.
        inverses: If given, training makes tables with at most so many distinct ρ, whose demapper
            takes the last layer's inverse. It has no effect on how a table is run.
    """

    name, title = penalties.MODEL, "PS-ADMM"
    readout = demapper.PARAMETERS
    readout_bers = (0.12, 0.005, 0.0005)
    learn_names = {"gain": "alpha"}
    rivals = ("fixed", "fixed_same_depth", "admm", "mmse")
    fixed_forms = ("fixed", "fixed_same_depth", "fixed_tuned", "fixed_tuned_same_depth")

    inverses: int | None = None

    def __init__(
        self, normalize: bool = True, tolerance: float | None = None, inverses: int | None = None
    ) -> None:
        self.normalize, self.tolerance, self.inverses = normalize, tolerance, inverses
        if inverses is not None:
            _check_inverses(self, inverses)

    def parameters_for(self, qam: int | None) -> Mapping[str, Parameter]:
        assert qam is not None
        gain = Parameter(2.0, low=1, width=planes_of(qam))
        return {"rho": Parameter(1.0, low=0, span=LOG_RHO_LIMIT), "gain": gain}

    def run(self, observation: Observation, values: Values, qam: QAM) -> Tensor:
        values = by_snr.at_noise(values, observation.n0)
        problem = observation.matched, *self.prepare(observation.channel, values)
        if self.tolerance is None:
            return iteration.unroll(*problem, **self._changes(values)).x0
        return iteration.run_until(*problem, self.tolerance, **self._changes(values))[0]

    def read_out(self, observation: Observation, values: Values, qam: QAM) -> ReadOut:
        sharing, inverse = demapper.sharing_of(values), None
        if sharing and not overrides(self, PSADMMModel, "last_layer"):
            state, rho, solve = self._unrolled(observation, values)
            inverse = solve.of(rho) if isinstance(solve, Inverses) else None
        else:
            state, rho = self.last_layer(observation, values)

        def llrs(fitted: Values) -> Tensor:
            coefficients = {**by_snr.at_noise(fitted, observation.n0), **sharing}
            return demapper.llrs(observation, state, rho, coefficients, qam, inverse)

        return llrs

    def by_layer(self, observation: Observation, values: Values, qam: QAM) -> list[Tensor]:
        if self.tolerance is not None or overrides(self, PSADMMModel, "run"):
            return super().by_layer(observation, values, qam)
        values = by_snr.at_noise(values, observation.n0)
        problem = observation.matched, *self.prepare(observation.channel, values)
        return [after.x0 for _, after in iteration.iterate(*problem, **self._changes(values))]

    def detector(self, table: Table, qam: Any = None) -> PSADMM:
        detector = PSADMM(table, tolerance=self.tolerance, model=self)
        check_order(table, qam, "PS-ADMM")
        return detector

    @property
    def has_bit_true_form(self) -> bool:  # type: ignore[override]
        return self._kernel_applies and not self._is_patched and self.tolerance is None

    def bit_true(self, table: Table, qam: Any, word_length: int) -> Detector:
        if not self.has_bit_true_form:
            raise UnfoldedError(
                f"{type(self).__name__} has a tolerance or detects in its own way, which the "
                "bit-true model cannot follow. Leave the word length out, or give the class a "
                "bit_true of its own."
            )
        return BitTruePSADMM(self.detector(table, qam), word_length)

    def last_layer(self, observation: Observation, values: Values) -> tuple[State, Tensor]:
        return self._unrolled(observation, values)[:2]

    def _unrolled(self, observation: Observation, values: Values) -> tuple[State, Tensor, Solver]:
        """The last layer's state and ρ, and the solver, whose inverse the demapper may share."""
        solve, scaled = self.prepare(observation.channel, by_snr.at_noise(values, observation.n0))
        state = iteration.unroll(observation.matched, solve, scaled, **self._changes(values))
        return state, scaled.rho[-1], solve

    def _added_parameters(self, qam: int) -> dict[str, Parameter]:
        """Those that a subclass declares besides ρ and the gain."""
        declared = self.parameters_for(qam)
        return {name: declared[name] for name in declared if name not in Penalties._fields}

    def _changes(self, values: Values) -> dict[str, Any]:
        """What the iteration needs to follow a subclass: its updates, and its values by layer."""
        if not any(overrides(self, Updates, name) for name in UPDATES):
            return {}
        layers, planes = values["gain"].shape[:2]
        added = {n: p for n, p in self._added_parameters(4**planes).items() if n in values}
        by_layer = [
            {name: values[name][k] if p.per_layer else values[name] for name, p in added.items()}
            for k in range(layers)
        ]
        return {"updates": self, "added": by_layer}

    def prepare(self, channel: Channel, values: Values) -> tuple[Solver, Penalties]:
        """The cheapest solver for these values, and the penalties in the units of `channel.h`."""
        rho = values["rho"]
        few = not (tracked(rho) or channel.factorized) and (
            penalties.SHARES_INVERSE in values or bool((rho == rho[0]).all())
        )
        if rho.ndim == 1:
            rho = rho[:, None, None, None]
        if not self.normalize:
            rho = (rho / channel.scale / channel.scale).clamp(1e-20, 1e20)
        scaled = Penalties(rho, values["gain"])
        if few and rho.shape[2] == 1:
            return Inverses(channel), scaled
        by_channel = channel.differentiated and rho.shape[2] == 1
        return channel.solve_cholesky if by_channel else channel.solve, scaled

    def infer(self, observation: Observation, values: Values, qam: QAM, soft: bool = False) -> Any:
        if observation.n0.shape[1] > 1 and self.is_the_papers:  # The kernel has one N0 a channel.
            values = by_snr.at_noise(values, observation.n0)
        return super().infer(observation, values, qam, soft)

    def program(self, values: Values, qam: QAM) -> native.Program:
        layers = len(values["rho"])
        defaults: Any = {name: parameter.start for name, parameter in self.readout.items()}
        curves = values.get(by_snr.SECTION, torch.empty(0, device="cpu"))
        packed = layout.PS_ADMM.pack(values, defaults | {"points": len(curves)}, qam.planes)
        if len(curves):
            packed = torch.cat([packed, curves.flatten().to(packed)])
        return native.Program(
            native.PS_ADMM,
            layers,
            qam.planes,
            packed,
            self.normalize,
            tolerance=self.tolerance or 0,
        )

    def starts(
        self, system: System, layers: int, snr_db: float, count: int, rng: torch.Generator
    ) -> list[Values]:
        added = {name: p.initial(layers) for name, p in self._added_parameters(system.qam).items()}
        fresh = starts.as_values(starts.fresh(system, layers, snr_db, count, rng))
        return [{**added, **start} for start in fresh]

    def frozen_values(self, start: Values) -> Values:
        return {penalties.SHARES_INVERSE: torch.ones((), device="cpu")} if self.inverses else {}

    def unused_parameters(self) -> tuple[str, ...]:
        return ("rho_scale",) if self.inverses else ()

    def freeze(
        self, learned: Mapping[str, Parameter], fixed: Values
    ) -> tuple[Mapping[str, Parameter], Follow | None]:
        """It is α_q that stays. So the gain follows ρ, and ρ stays above each α_q / 4^(q-1)."""
        if "rho" not in learned or "gain" in learned:
            return learned, None
        limits = fixed["rho"][0] * (1 - 1 / fixed["gain"][0])

        def follow(values: Values) -> Values:
            rho = values["rho"][:, None]
            return {"gain": 1 / (1 - limits.to(rho).view(-1, *[1] * (rho.ndim - 2)) / rho)}

        limited = replace(learned["rho"], low=ABOVE_LIMIT * float(limits.max()))
        return {**learned, "rho": limited}, follow

    def settles_early(self, system: System) -> bool:
        return system.antennas >= 4 * system.users

    def table(self, values: Values, sizes: Mapping[str, int | None]) -> Table:
        if None in sizes.values():
            raise UnfoldedError(
                "A PS-ADMM table serves one system. Train a mixture of them with model=adaptive."
            )
        if self.name != penalties.MODEL:  # Version 1 of the format is for the paper's model alone.
            learned = {name: x for name, x in values.items() if name != demapper.CHECK_BELOW}
            return super().table(learned, sizes)
        rho, gain = (values[name].double().numpy(force=True) for name in ("rho", "gain"))
        alpha = (1 - 1 / gain) * penalties.bound(rho, gain.shape[1])
        soft, extra = demapper.sections_of(values)
        normalize = "matrix" if self.normalize else "none"
        system = sizes["antennas"], sizes["users"], sizes["qam"]
        return Table(*system, rho, alpha, normalize, soft, extra=extra)

    def values(self, table: Table) -> dict[str, Tensor]:
        if self.name != penalties.MODEL:
            values, numbers = super().values(table), {}
        else:
            self._check_kind(table)
            arrays = {"rho": table.rho, "gain": table.bound / (table.bound - table.alpha)}
            values, numbers = {}, {**arrays, **demapper.values_of(table)}
            if by_snr.SECTION in table.extra:
                numbers[by_snr.SECTION] = by_snr.curves_of(table)
        if self.readout:
            numbers[demapper.CHECK_BELOW] = demapper.check_below(table)
        return values | {
            name: torch.tensor(x, dtype=torch.float64, device="cpu") for name, x in numbers.items()
        }

    def check(self, link: Link) -> None:
        super().check(link)
        if link.system.qam not in penalties.ORDERS:
            raise UnfoldedError("PS-ADMM takes qam=4, 16, 64 or 256. Use model=adaptive.")
        added = self._added_parameters(link.system.qam)
        if added and self.name == penalties.MODEL and not overrides(self, PSADMMModel, "table"):
            raise UnfoldedError(
                f"{type(self).__name__} adds the parameter {next(iter(added))}, which a table of "
                'ps_admm cannot hold. Give the class a name of its own, as in name = "mine".'
            )

    def check_start(self, table: Table, system: System) -> None:
        super().check_start(table, system)
        if table.qam != system.qam:
            raise UnfoldedError(
                f"init is a table for {table.qam}-QAM, but qam={system.qam}. "
                "Start from a table of the same order, or leave init out."
            )

    def multiplications(self, table: Table, system: System) -> float:
        from unfolded.models.ps_admm import theory  # Only the study of depth asks.

        return theory.multiplications(system, table.layers, len(set(table.parameters["rho"])))

    @property
    def is_the_papers(self) -> bool:
        """Whether no subclass has changed the iteration, or given it a name of its own."""
        unchanged = self._kernel_applies and self._detects_as_named and not self._is_patched
        return self.name == penalties.MODEL and unchanged

    def rivals_on(self, link: Link) -> list[str]:
        """Where `fixed` has the paper's parameters, a tuned one stands beside it."""
        names = list(self.rivals)
        if "fixed" in names and paper.covers(link):
            names.insert(names.index("fixed") + 1, "fixed_tuned")
        return list(dict.fromkeys(names))

    def training_baselines(self, link: Link, layers: int, tune: Tuner) -> list[LabelledDetector]:
        if not self.is_the_papers:
            return super().training_baselines(link, layers, tune)
        names = ["fixed_tuned_same_depth", *(["fixed"] if paper.covers(link) else [])]
        fixed = [self.fixed_form(name, link, layers, tune) for name in names]
        return [*fixed, LabelledDetector(MMSE(link.order), "MMSE", {})]

    def fixed_form(self, name: str, link: Link, layers: int, tune: Tuner) -> LabelledDetector:
        """With the paper's parameters where it has any, unless tuned ones are asked for."""
        iterations = layers if name.endswith("same_depth") else paper.ITERATIONS
        tuned = name.startswith("fixed_tuned") or not paper.covers(link)
        table = tune(link, iterations) if tuned else paper.paper_table(link.system, iterations)
        shown = {"rho": table.rho[0]} | {f"alpha_{q}": a for q, a in enumerate(table.alpha[0], 1)}
        detector = PSADMMModel(tolerance=paper.TOLERANCE).detector(table)
        return LabelledDetector(
            detector, paper.label(iterations, tuned), shown | {"iterations": iterations}
        )


def is_paper_model(model: Model) -> bool:
    """Whether this is the paper's iteration, for an H at unit power. `trials` scores only that."""
    return isinstance(model, PSADMMModel) and model.is_the_papers and model.normalize


def stock_of(model: Model) -> PSADMMModel | None:
    """The unchanged PS-ADMM, if `model` is a subclass that differs from it."""
    if isinstance(model, PSADMMModel) and not model.is_the_papers:
        return PSADMMModel()
    return None


def inverses_of(model: Model) -> int | None:
    """The most inverses that the tables which this model trains may need, if it has a limit."""
    return model.inverses if isinstance(model, PSADMMModel) else None


def with_inverses(model: Model, inverses: int | None) -> Model:
    """A copy of the paper's model with a limit on its inverses. None leaves any model as it is."""
    if inverses is None:
        return model
    _check_inverses(model, inverses)
    if inverses_of(model) not in (None, inverses):
        raise UnfoldedError("inverses and model.inverses differ. Give one of them.")
    limited: Any = copy(model)
    limited.inverses = inverses
    return limited


def _check_inverses(model: Model, inverses: int) -> None:
    check_whole("inverses", inverses, 1, MAX_LAYERS)
    if not is_paper_model(model):
        raise UnfoldedError("inverses is for model=ps_admm itself. Leave it out.")
