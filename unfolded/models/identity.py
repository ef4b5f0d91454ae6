"""Which class a table belongs to, and with which arguments. Nothing here imports a user's code."""

import inspect
import json
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from unfolded.errors import UnfoldedError, warn
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.models import fingerprint
from unfolded.models.options import OPTIONS
from unfolded.tables.table import Table

DEFINED: dict[str, Any] = {}  # By name: the models and networks that this program has imported.
SUBCLASS = "subclass"  # A table's section that names a class which has no `name` of its own.
ARGUMENTS = "arguments"  # A table's section with the constructor's arguments of a user's model.


class RemembersArguments:
    """Keeps what the constructor was called with, so that a table can build the same again."""

    _constructed_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        instance = super().__new__(cls)
        vars(instance)["_constructed_with"] = positional, named
        return instance


def arguments_of(instance: RemembersArguments, with_defaults: bool = False) -> dict[str, Any]:
    """Recall how an object was constructed.

    Args:
        instance: A model or a network.
        with_defaults: Whether to include the arguments that were left at their defaults.

    Returns:
        The constructor's arguments by name.
    """
    positional, named = instance._constructed_with
    signature = inspect.signature(type(instance).__init__)
    bound = signature.bind_partial(instance, *positional, **named)
    if with_defaults:
        bound.apply_defaults()
    arguments: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD:
            arguments |= value
        elif signature.parameters[name].kind is not inspect.Parameter.VAR_POSITIONAL:
            arguments[name] = value
    return arguments


def is_plain(value: Any) -> bool:
    """Return whether JSON can hold the value. Tuples count, though they come back as lists."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return isinstance(value, str | int | float | None)


def as_stored(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments as they come back from JSON."""
    return json.loads(json.dumps(arguments))


def owner(cls: type, member: str) -> type:
    """The class whose definition of `member` is in force."""
    return next(base for base in cls.__mro__ if member in vars(base))


def replaces(cls: type, base: type, members: Collection[str]) -> bool:
    """Whether a class has another definition than `base` of any of these members."""

    def definition(holder: type, name: str) -> Any:
        member = getattr(holder, name)
        return getattr(member, "__func__", member)  # A classmethod is bound anew at each access.

    return any(definition(cls, name) is not definition(base, name) for name in members)


def overrides(instance: object, base: type, member: str) -> bool:
    """Whether the instance or its class replaces this member of `base`."""
    return member in vars(instance) or replaces(type(instance), base, [member])


def is_ours(cls: type) -> bool:
    """Return whether a class is part of this package."""
    return cls.__module__.startswith("unfolded.")


def define(cls: Any) -> None:
    """Register a class under its `name`. One of the package's never replaces a user's."""
    if not (is_ours(cls) and cls.name in DEFINED):
        DEFINED[cls.name] = cls


def constructed(kind: type, arguments: dict[str, Any]) -> Any:
    """Return `kind(**arguments)`, or raise an `UnfoldedError` if the arguments do not fit."""
    try:
        return kind(**arguments)
    except TypeError as error:
        raise UnfoldedError(
            f"{kind.__name__} cannot be built ({error}). Build it yourself, and pass it as model=."
        ) from None


def recorded(model: Any, table: Table, detects_as_named: bool) -> Table:
    """Record in a table what it takes to rebuild a user's model, and to check the result.

    Args:
        model: The `Model` that made the table.
        table: The table.
        detects_as_named: Whether the model detects as the class that sets its `name` does.

    Returns:
        The table with the model's class, its constructor's arguments and a fingerprint, as far as
        they are needed. A table that one of the package's classes can run is returned as it is.
    """
    cls = type(model)
    named_class, constructor_class = owner(cls, "name"), owner(cls, "__init__")
    if is_ours(named_class) and detects_as_named:
        return table
    arguments = arguments_of(model)
    sections: dict[str, Any] = {}
    if not detects_as_named or (arguments and not issubclass(named_class, constructor_class)):
        sections[SUBCLASS] = cls.__qualname__
    if arguments and not is_ours(constructor_class):
        sections[ARGUMENTS] = as_stored(arguments) if is_plain(arguments) else None
    return fingerprinted(model, replace(table, extra=table.extra | sections))


def fingerprinted(model: Any, table: Table) -> Table:
    """Return the table with a fingerprint of what the `Model` now computes with it."""
    return fingerprint.added(table, _on_fixed_input(model, table), type(model))


def verify(model: Any, table: Table) -> None:
    """Compare what a model computes with a table's fingerprint.

    A class or arguments other than the recorded ones are the user's choice, and get a warning.

    Args:
        model: The `Model` that is to run the table.
        table: The table. One without a fingerprint passes.

    Raises:
        UnfoldedError: If the recorded class, with the recorded arguments, gives other outputs.
    """
    message = fingerprint.mismatch(table, _on_fixed_input(model, table), type(model))
    if message is None:
        return
    arguments = arguments_of(model)
    same_class = fingerprint.of(table).get("class") == type(model).__qualname__
    same_arguments = is_plain(arguments) and as_stored(arguments) == table.extra.get(ARGUMENTS, {})
    if same_class and same_arguments:
        raise UnfoldedError(message)
    warn(message)


def _on_fixed_input(model: Any, table: Table) -> fingerprint.Run:
    """Run at the default options, and without the record of training, which is added later."""

    def run(observation: Observation, qam: QAM) -> list[Tensor]:
        plain = model.with_options(**{name: OPTIONS[name].default for name in model.option_names})
        stored = plain.values(replace(table, training={}))
        values = {name: value.to(observation.n0) for name, value in stored.items()}
        demapper = plain.read_out(observation, values, qam) if plain.has_soft_output else None
        soft_bits = [demapper(values).div(4).tanh()] if demapper else []
        return [plain.run(observation, values, qam), *soft_bits]

    return run


def rebuilt(kind: Any, table: Table, chosen: Any = None) -> Any:
    """Build the model that a table was trained with.

    Args:
        kind: The class that has the table's model name, or a subclass of it.
        table: The table, which may record a subclass and the constructor's arguments.
        chosen: The user's instance of `kind`, if any. It is used where the table allows that.

    Returns:
        The model.

    Raises:
        UnfoldedError: If the subclass is not imported, or the table could not hold the arguments.
    """
    if owner(kind, "name") is kind:
        kind = class_of(table, kind)
    # Release 0.4 stored the arguments of a subclass even where it did not store that class.
    arguments = {} if is_ours(kind) else table.extra.get(ARGUMENTS, {})
    if type(chosen) is kind and (arguments_of(chosen) or arguments == {}):
        return chosen
    if not isinstance(arguments, dict):
        raise UnfoldedError(
            f"The table was trained with arguments of {kind.__name__} that it cannot hold. Build "
            "the model with them, and pass it as model= or call its detector(table)."
        )
    return constructed(kind, arguments)


def class_of(table: Table, named: type) -> type:
    """The class that runs a table, given the class that has its model's name."""
    if (wanted := table.extra.get(SUBCLASS)) is None:
        return named
    found = [cls for cls in _descendants(named) if cls.__qualname__ == wanted]
    if not found:
        raise _needs_subclass(table)
    # Several modules may have a class of that name, and a notebook may have defined it again.
    module = fingerprint.of(table).get("module")
    return ([cls for cls in found if cls.__module__ == module] or found)[-1]


def check_subclass(table: Table, cls: type) -> None:
    """Refuse to run a subclass's table without that subclass."""
    wanted = table.extra.get(SUBCLASS)
    if wanted is not None and wanted not in [base.__qualname__ for base in cls.__mro__]:
        raise _needs_subclass(table)


def _descendants(cls: Any) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def _needs_subclass(table: Table) -> UnfoldedError:
    return UnfoldedError(
        f"The table was trained for {table.extra[SUBCLASS]}, a subclass of the model "
        f"{table.model} that detects in its own way. Import that class and use its detector, or "
        "pass model._target_=MODULE.CLASS."
    )
