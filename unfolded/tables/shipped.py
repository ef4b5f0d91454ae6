"""The tables that ship with the package."""

from copy import deepcopy
from dataclasses import replace
from functools import cache
from pathlib import Path

from unfolded.errors import UnfoldedError, check_range, check_whole
from unfolded.system import MAX_ANTENNAS, MAX_LAYERS, System, planes_of
from unfolded.tables.table import SIZES, Table, listed

FILES = {"ps_admm": "learned.json", "adaptive": "adaptive.json", "gepnet": "gepnet.json"}
GENERAL_LOAD = 0.625  # The most users per antenna that the table "general" is trained for.
SMALL_USERS = 20


@cache
def shipped(model: str = "ps_admm") -> tuple[Table, ...]:
    """Return all shipped tables of the named model. Callers share them, and must not edit them."""
    return tuple(Table.load_all(Path(__file__).with_name(FILES[model]))) if model in FILES else ()


def pretrained(
    antennas: int = 128,
    users: int | None = None,
    qam: int | None = None,
    layers: int = 10,
    model: str = "ps_admm",
) -> Table:
    """The shipped table for a system. `users` defaults to `antennas`.

    PS-ADMM has tables for i.i.d. Rayleigh channels at 128 antennas; 16, 32, 64 or 128 users; 4-,
    16- (the default) or 64-QAM; and 10 or 30 layers.

    The model "adaptive" has tables of 0, 5 and 10 layers for every size, order and kind of channel.
    The most specific one is returned, marked with the system that was asked for.

    The network "gepnet" has weights for 8x8 at 16-QAM with 10 layers, on i.i.d. Rayleigh channels.

    Args:
        antennas: B.
        users: U. By default, as many as antennas.
        qam: The order. By default 16, or any for the adaptive model.
        layers: The depth.
        model: "ps_admm", "adaptive" or "gepnet".

    Returns:
        The table.

    Raises:
        UnfoldedError: If none ships for that system. The message says how to train one.

    Example:
        >>> pretrained(antennas=128, users=64, qam=16, layers=10).alpha.shape
        (10, 2)
        >>> pretrained(antennas=48, users=10, model="adaptive").name
        'general'
    """
    users = antennas if users is None else users
    if qam is None and model != "adaptive":
        qam = 16
    check_whole("antennas", antennas, 1, MAX_ANTENNAS)
    System(antennas, users, 4 ** planes_of(4 if qam is None else qam))
    check_range("layers", layers, 0 if model == "adaptive" else 1, MAX_LAYERS)
    sizes = dict(zip(SIZES, (antennas, users, qam), strict=True))
    of_depth = [table for table in shipped(model) if table.layers == layers]
    for_system = [t for t in of_depth if (t.antennas, t.users, t.qam) == (antennas, users, qam)]
    for_family = [t for t in of_depth if t.name == _family(antennas, users, layers)]
    found = for_system or for_family
    if not found:
        raise UnfoldedError(_advice(model, sizes, layers))
    return replace(deepcopy(found[0]), antennas=antennas, users=users, qam=qam)


def _family(antennas: int, users: int, layers: int) -> str:
    if not layers:
        return "search"
    if users <= GENERAL_LOAD * antennas:
        return "general"
    return "small" if users <= SMALL_USERS else "square"


def _advice(model: str, sizes: dict[str, int | None], layers: int) -> str:
    asked = " ".join(f"{name}={size}" for name, size in sizes.items() if size) + f" layers={layers}"
    if model != "ps_admm":
        if model == "adaptive":
            depth = "Use layers=10, 5 or 0, or train"
        else:
            depth = f"There is {listed(shipped(model))}. Train" if shipped(model) else "Train"
        return (
            f"No table ships for model={model} {asked}. "
            f"{depth} yours with: unfolded-train model={model} {asked}"
        )
    existing = " ".join(
        f"{name}={','.join(map(str, sorted({getattr(t, name) for t in shipped()})))}"
        for name in (*SIZES, "layers")
    )
    return (
        f"No PS-ADMM table ships for {asked}. Tables exist for {existing}. Use model=adaptive, "
        f"whose tables serve any system, or train yours with: unfolded-train {asked}"
    )
