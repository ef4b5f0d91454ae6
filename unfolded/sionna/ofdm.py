"""A learned table as a detector for Sionna 2's OFDM resource grids."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_whole, require_sionna
from unfolded.link.qam import MixedQAM, power
from unfolded.link.tracing import tracing, tracked
from unfolded.models import registry
from unfolded.sionna import sharing
from unfolded.sionna.arguments import AS_FOR_LINEAR
from unfolded.sionna.block import Source, TableBlock, equalizing_weights


class OFDMDetector(TableBlock):
    """Detects the data of a resource grid, like Sionna's OFDM detectors but without a covariance.

    It is called as `detector(y, h_hat, err_var, no)`: see `call`.

    Other receivers' streams are whitened as interference. Neighbouring resource elements with equal
    channels and noise share one factorisation.

    Args:
        table: A table, the path of one, or a detector that runs one.
        output: "bit" or "symbol".
        resource_grid: Sionna's `ResourceGrid`.
        stream_management: Sionna's `StreamManagement`.
        *positional: As in Sionna: `num_bits_per_symbol` and `hard_out`, or "qam",
            `num_bits_per_symbol`, `constellation` and `hard_out`. MMSE-PIC's `num_iter` may lead
            the latter, if it is 1.
        num_bits_per_symbol: By default, the table's. The adaptive model also takes one for each
            stream, as [transmitters, streams] or flat.
        hard_out: Give decisions in place of LLRs or logits.
        constellation_type: "qam", as in Sionna.
        constellation: Sionna's, which must be QAM.
        branches: Of the adaptive model.
        paths: Of the adaptive model's search.
        pool_priors: As for `AdaptivePSADMM`.
        trainable: Expose the table's numbers as a parameter. `table` has their current values.
        share: (symbols, subcarriers), such as (14, 12) for a resource block. A block of this size
            uses the channel of its middle element, along each axis on which the difference is far
            below the noise. That difference then counts as noise.
        rounds: So many times, up to 16, the block estimates the channel again, from the grid's
            pilots and its own soft decisions. `h_hat` and `err_var` are its start, and a stream
            whose `err_var` is zero keeps its `h_hat`.
        precision: "single" or "double". By default, Sionna's global one.
        device: By default, Sionna's.
        bundle: With precoding by subband, the number of subcarriers that share a precoder, counted
            from the grid's first. No round's estimate reaches across a bundle's edge.

    Raises:
        UnfoldedError: If the constellation is no QAM, or the table cannot serve its order or these
            options.
    """

    def __init__(
        self,
        table: Source,
        output: str,
        resource_grid: Any,
        stream_management: Any,
        *positional: Any,
        num_bits_per_symbol: int | Sequence[Any] | None = None,
        hard_out: bool | None = None,
        constellation_type: str | None = None,
        constellation: Any = None,
        branches: int = 1,
        paths: int = 0,
        pool_priors: bool | None = None,
        trainable: bool = False,
        share: tuple[int, int] | None = None,
        rounds: int = 0,
        precision: str | None = None,
        device: str | None = None,
        bundle: int | None = None,
    ) -> None:
        require_sionna()
        if not hasattr(resource_grid, "num_ofdm_symbols"):
            raise UnfoldedError(
                f"resource_grid is {resource_grid!r}. Give the table, the output, Sionna's "
                "ResourceGrid and its StreamManagement first, without a demapping method."
            )
        given = constellation_type, num_bits_per_symbol, constellation, hard_out
        named = dict(zip(AS_FOR_LINEAR, given, strict=True))
        super().__init__(
            table,
            output,
            positional,
            named,
            branches,
            paths,
            pool_priors,
            trainable,
            precision,
            device,
        )
        if share is not None and not (isinstance(share, Sequence) and len(share) == 2):
            raise UnfoldedError(
                f"share is {share!r}. Give (symbols, subcarriers), such as (14, 12)."
            )
        for length in share or ():
            check_whole("share", length, 1, 2**16)
        self.share = share or (None, None)
        grid, streams = resource_grid, stream_management
        self._grid = grid.num_ofdm_symbols, grid.fft_size, grid.num_effective_subcarriers
        self._streams = int(streams.num_tx), int(streams.num_streams_per_tx)
        mine = torch.tensor(streams.stream_association, device=self.device).flatten(1)
        everyone = torch.arange(mine.shape[1], device=self.device).expand_as(mine)
        self._desired = everyone[mine == 1].view(len(mine), -1)
        self._others = everyone[mine == 0].view(len(mine), -1)
        self._subcarriers = torch.tensor(grid.effective_subcarrier_ind, device=self.device).long()
        self._stream_order = torch.tensor(streams.stream_ind, device=self.device).long()
        pilots = grid.pilot_pattern.mask.flatten(-2).flatten(0, 1).to(self.device)
        self._data = pilots.argsort(stable=True)[:, : int(grid.pilot_pattern.num_data_symbols)]
        self._nearest_data = _nearest_data(self._data, self._grid[0], self._grid[2])
        qam = self.detector.qam
        self._orders = qam.orders.to(self.device) if isinstance(qam, MixedQAM) else None
        if self._orders is not None and len(self._orders) != mine.shape[1]:
            raise UnfoldedError(
                f"num_bits_per_symbol has {len(self._orders)} entries for {mine.shape[1]} streams. "
                "Give one number, or one for each stream."
            )
        if rounds and share:
            raise UnfoldedError(
                "share and rounds do not combine, since each round makes its own channel. Leave "
                "one of them out."
            )
        if bundle is not None:
            check_whole("bundle", bundle, 1, 2**16)
        self._rounds: Any = None
        if rounds:
            self._rounds = registry.load("rounds")(rounds, self.table, grid, bundle, self._desired)

    def call(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> Tensor:
        """Detect the data on the grid.

        Args:
            y: Complex [batch, receivers, B, symbols, fft_size].
            h_hat: The channel estimate, complex [batch, receivers, B, transmitters, streams,
                symbols, effective subcarriers].
            err_var: The variance of its error, which broadcasts to it and counts as noise.
            no: The noise variance, as [batch, receivers, B] or its first axes.

        Returns:
            For "bit", [batch, transmitters, streams, data symbols · 2Q]. For "symbol", [batch,
            transmitters, streams, data symbols, 4^Q], without the last axis if `hard_out`. With
            mixed orders, Q is that of the largest, and each symbol's bits are followed by zeros.

        Raises:
            UnfoldedError: If the shapes do not fit each other or the detector, or a value is not
                finite.
        """
        return self._detect_grid(y, h_hat, None, err_var, no)

    def _detect_grid(
        self, y: Tensor, h_hat: Tensor, prior: Tensor | None, err_var: Any, no: Any
    ) -> Tensor:
        self._check(y, h_hat)
        if self._grid[1] != self._grid[2]:
            y = y.index_select(-1, self._subcarriers)
        h = h_hat.flatten(3, 4)
        errors, thermal = _at_full_rank(h_hat.shape, y.real, err_var, no)
        on_grid = None if prior is None else self._prior_on_grid(prior, len(y))
        y, h = y.to(self.cdtype), h.to(self.cdtype)
        if self._rounds and len(y) and errors.any():
            llr = self._llrs_in_rounds(y, h, errors, thermal, on_grid)
        else:
            llr = self._llrs_at_once(y, h, self._noise(errors, thermal), on_grid)
        llr = llr.flatten(1, 2).flatten(2, 3)[:, self._stream_order[:, None], self._data]
        orders = None if self._orders is None else self._orders[:, None]
        result = self.present(llr, orders).unflatten(1, self._streams)
        return result.flatten(3) if self.output == "bit" else result

    def _check(self, y: Tensor, h: Tensor) -> None:
        (symbols, size, effective), receivers = self._grid, len(self._desired)
        lead = tuple(y.shape[:3])
        if y.shape[1:2] + y.shape[3:] != (receivers, symbols, size) or h.shape != (
            *lead, *self._streams, symbols, effective
        ):  # fmt: skip
            raise UnfoldedError(
                f"y and h_hat have shapes {list(y.shape)} and {list(h.shape)}. Give "
                f"[batch, {receivers}, B, {symbols}, {size}] and [batch, {receivers}, B, "
                f"{self._streams[0]}, {self._streams[1]}, {symbols}, {effective}]."
            )

    def _llrs_at_once(self, y: Tensor, h: Tensor, noise: Tensor, prior: Tensor | None) -> Tensor:
        if not (self.share[0] and len(y) > 1) or tracing():
            return self._grid_llrs(y, h, noise, prior)
        slots = (  # Each slot is as flat as it is.
            [x if x is None or len(x) == 1 else x[i : i + 1] for x in (y, h, noise, prior)]
            for i in range(len(y))
        )
        return torch.cat([self._grid_llrs(*slot) for slot in slots])  # type: ignore[arg-type]

    @torch.compiler.disable  # How many terms an estimate has depends on the data.
    def _llrs_in_rounds(
        self, y: Tensor, h: Tensor, errors: Tensor, thermal: Tensor, prior: Tensor | None
    ) -> Tensor:
        if errors.shape[3:5] != (1, 1):
            errors = errors.expand(-1, -1, -1, *self._streams, -1, -1)
        errors, thermal = errors.flatten(3, 4).to(y.real), thermal[..., 0, 0].to(y.real)
        return self._rounds.llrs(self._block_llrs, self.detector, y, h, errors, thermal, prior)

    def _noise(self, errors: Tensor, thermal: Tensor) -> Tensor:
        """Thermal noise plus all streams' estimation errors, which broadcasts against y."""
        copies = self._streams[0] * self._streams[1] // (errors.shape[3] * errors.shape[4])
        noise = thermal + copies * errors.sum((3, 4))
        white = not tracked(noise) and bool((noise == noise[:, :, :1]).all())
        return noise[:, :, :1] if white else noise

    def _prior_on_grid(self, prior: Tensor, batch: int) -> Tensor:
        """[batch, receivers, U, symbols, subcarriers, 2Q].

        A pilot takes the prior of the nearest data, so that it does not spoil its channel's mean.
        """
        width, count = 2 * self.detector.qam.planes, self._data.shape[1]
        lead = (batch, *self._streams)
        shapes = [(count * width,)] if self.output == "bit" else [(count, 2**width), (count, width)]
        if tuple(prior.shape) not in [(*lead, *shape) for shape in shapes]:
            raise UnfoldedError(
                f"prior has shape {list(prior.shape)}. Give {[*lead, *shapes[0]]}, as the soft "
                "output has."
            )
        orders = None if self._orders is None else self._orders[:, None]
        llr = self.prior_llrs(prior.reshape(batch, len(self._data), count, -1), orders)
        llr = llr[:, self._desired[..., None], self._nearest_data[self._desired]]
        return llr.unflatten(3, (self._grid[0], -1))

    def _grid_llrs(self, y: Tensor, h: Tensor, noise: Tensor, prior: Tensor | None) -> Tensor:
        """[batch, receivers, U, symbols, subcarriers, 2Q], from h with all streams on one axis."""
        (batch, receivers, _, symbols, width), users = y.shape, self._desired.shape[1]
        llr = y.real.new_empty(
            batch, receivers, users, symbols, width, 2 * self.detector.qam.planes
        )
        for tall, rows, strip_h, strip_noise in sharing.runs(h, noise, -2, self.share[0]):
            blocks = sharing.runs(strip_h, strip_noise, -1, self.share[1])
            for wide, columns, own_h, own_noise in blocks:
                if rows is None and columns is None:
                    each = None if prior is None else prior[..., None, :]
                    return self._block_llrs(y[..., None], own_h, own_noise, each)[..., 0, :]
                if tall == symbols and columns is None:  # The channel stands still.
                    each = None if prior is None else prior.transpose(3, 4)[:, :, :, None]
                    found = self._block_llrs(y.mT[:, :, :, None], own_h, own_noise, each)
                    return found[:, :, :, 0].transpose(3, 4)
                i = sharing.members(tall, rows, symbols, y.device)[:, None, :, None]
                j = sharing.members(wide, columns, width, y.device)[None, :, None, :]
                each = None if prior is None else prior[:, :, :, i, j].flatten(-3, -2)
                found = self._block_llrs(y[..., i, j].flatten(-2), own_h, own_noise, each)
                llr[:, :, :, i, j] = found.unflatten(-2, (tall, wide))
        return llr

    def _block_llrs(self, y: Tensor, h: Tensor, noise: Tensor, prior: Tensor | None) -> Tensor:
        """[batch, receivers, U, m, n, T, 2Q] for m x n blocks, from y [.., B, m, n, T]."""
        y, h = y.movedim(2, -2), h.movedim((2, 3), (-2, -1))
        noise = noise.movedim(2, -1)[..., None]
        n0 = noise.mean(-2, keepdim=True)
        if noise.shape[-2] > 1:
            weights = equalizing_weights(noise, n0)
            y, h = y * weights, h * weights
        if self._others.shape[1]:
            h, others = (
                h.take_along_dim(streams[None, :, None, None, None], -1)
                for streams in (self._desired, self._others)
            )
            y, h = _suppress(others, n0, y, h)
        orders = None if self._orders is None else self._orders[self._desired][:, None, None]
        prior = None if prior is None else prior.movedim(2, 4)
        return self.detect(y, h, n0[..., 0, 0].expand(h.shape[:-2]), prior, orders).movedim(4, 2)


class OFDMDetectorWithPrior(OFDMDetector):
    """`OFDMDetector` with a decoder's feedback. It can stand in for Sionna's `MMSEPICDetector`.

    Called as `detector(y, h_hat, prior, err_var, no)`. `prior` has the shape and the sign of the
    soft output, which comes less the prior. Where priors are pooled, resource elements with one
    channel share the mean variance of their priors, so each one's result depends on the others'.
    """

    def call(self, y: Tensor, h_hat: Tensor, prior: Tensor | None, err_var: Any, no: Any) -> Tensor:  # type: ignore[override]
        """Detect with a decoder's feedback.

        Args:
            y: As for `OFDMDetector`.
            h_hat: As for `OFDMDetector`.
            prior: A-priori values with the shape and the sign of the soft output, or None.
            err_var: As for `OFDMDetector`.
            no: As for `OFDMDetector`.

        Returns:
            As for `OFDMDetector`. The soft output is extrinsic.

        Raises:
            UnfoldedError: If the shapes do not fit each other or the detector, or a value is not
                finite.
        """
        return self._detect_grid(y, h_hat, prior, err_var, no)


def _at_full_rank(shape: torch.Size, like: Tensor, err_var: Any, no: Any) -> tuple[Tensor, Tensor]:
    """`err_var` with the axes of an h_hat of this shape, and `no` with those of y."""
    err_var, no = (torch.as_tensor(value).to(like) for value in (err_var, no))
    errors = err_var.reshape((1,) * (len(shape) - err_var.ndim) + err_var.shape)
    pairs = (*zip(errors.shape, shape, strict=False), *zip(no.shape, shape, strict=False))
    if errors.ndim > len(shape) or no.ndim > 3 or any(n not in (1, full) for n, full in pairs):
        raise UnfoldedError(
            f"err_var and no have shapes {list(err_var.shape)} and {list(no.shape)}. They must "
            f"broadcast to {list(shape)}, and be the first axes of {list(shape[:3])}."
        )
    return errors, no.reshape(no.shape + (1,) * (5 - no.ndim))


def _nearest_data(data: Tensor, symbols: int, width: int) -> Tensor:
    """For each stream and element of the grid, the number of its subcarrier's nearest data symbol.

    `data` [streams, count] has the place of each data symbol on the flattened grid.
    """
    numbers = data.new_full((len(data), symbols * width), -1)
    numbers.scatter_(1, data, torch.arange(data.shape[1], device=data.device).expand_as(data))
    numbers, times = numbers.view(-1, symbols, width), torch.arange(symbols, device=data.device)
    distances = (times[:, None] - times).abs()[..., None] + symbols * (numbers < 0)[:, None]
    return numbers.gather(1, distances.argmin(2)).clamp(min=0).flatten(1)


def _suppress(others: Tensor, n0: Tensor, *signals: Tensor) -> list[Tensor]:
    """Turn noise of covariance N0·I + A·Aᴴ into white noise of variance N0, where A is `others`.

    With L·Lᴴ = N0·I + AᴴA, the map I - A·(L + √N0)⁻ᴴ·L⁻¹·Aᴴ does so (Andrews, "A square root
    formulation of the Kalman covariance equations", 1968).
    """
    a = others.to(torch.complex128)
    n0 = n0.double().maximum(1e-12 * power(a).sum((-2, -1), keepdim=True) + 1e-300)
    identity = torch.eye(a.shape[-1], device=a.device)
    factor = torch.linalg.cholesky_ex(a.mH @ a + n0 * identity)[0]
    inner = torch.linalg.solve_triangular(factor, a.mH, upper=False)
    inner = torch.linalg.solve_triangular((factor + n0.sqrt() * identity).mH, inner, upper=True)
    return [x - others @ (inner.to(x.dtype) @ x) for x in signals]
