"""The exact sphere decoder of sphere.c as a detector."""

import ctypes
import math

import torch
from compiled import compiled
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.errors import check_range
from unfolded.link.channel import Observation

MOST_USERS = 32


def decode(r: Tensor, h: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """The symbols [C, T, U] and each vector's seconds [C, T], from r [C, T, B] and h [C, B, U]."""
    check_range("users", h.shape[-1], 1, MOST_USERS)
    h, r = (t.to(torch.complex64).resolve_conj().contiguous() for t in (h, r))
    x, seconds = r.new_empty(*r.shape[:2], h.shape[-1]), torch.empty(r.shape[:2]).double()
    pointers = (ctypes.c_void_p(t.data_ptr()) for t in (h, r, x, seconds))
    library = compiled("sphere.c", "-O3", "-fcx-limited-range", "-Werror")
    library.sphere_decode(*pointers, *r.shape, h.shape[-1], math.isqrt(order))
    return x, seconds


class Sphere(Detector):
    def estimate(self, observation: Observation) -> Tensor:
        return decode(observation.r, observation.channel.h, self.qam.order)[0]
