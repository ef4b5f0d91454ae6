"""Which class a table belongs to, and with which arguments. Nothing here imports a user's code."""

import inspect
import json
from collections.abc import Collection, Iterator
from typing import Any, Self

from unfolded.errors import UnfoldedError
from unfolded.models import fingerprint
from unfolded.tables.table import Table

DEFINED: dict[str, Any] = {}  # By name: the models and networks that this program has imported.
SUBCLASS = "subclass"  # A table's section that names a class which has no `name` of its own.
ARGUMENTS = "arguments"  # Likewise for the arguments of a user's model.


class RemembersArguments:
    """Keeps what the constructor was called with, so that a table can build the same again."""

    _constructed_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        instance = super().__new__(cls)
        vars(instance)["_constructed_with"] = positional, named
        return instance


def arguments_of(instance: RemembersArguments, with_defaults: bool = False) -> dict[str, Any]:
    """The constructor's arguments by name."""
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
    """Whether JSON gives the value back, if only with lists for tuples."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return isinstance(value, str | int | float | None)


def as_stored(arguments: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(arguments))


def owner(cls: type, member: str) -> type:
    """The class whose definition of `member` is in force."""
    return next(base for base in cls.__mro__ if member in vars(base))


def replaces(cls: type, base: type, members: Collection[str]) -> bool:
    """Whether a class has another definition than `base` of any of these members."""
    return any(getattr(cls, name) is not getattr(base, name) for name in members)


def overrides(instance: object, base: type, member: str) -> bool:
    """Whether the instance or its class replaces this member of `base`."""
    return member in vars(instance) or replaces(type(instance), base, [member])


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith("unfolded.")


def define(cls: Any) -> None:
    """Note a class under its name. One of ours may be imported late, and must not oust a user's."""
    if not (is_ours(cls) and cls.name in DEFINED):
        DEFINED[cls.name] = cls


def constructed(kind: type, arguments: dict[str, Any]) -> Any:
    try:
        return kind(**arguments)
    except TypeError as error:
        raise UnfoldedError(
            f"{kind.__name__} cannot be built ({error}). Build it yourself, and pass it as model=."
        ) from None


def rebuilt(kind: Any, table: Table, chosen: Any = None) -> Any:
    """The model of a table, from the class of its name. `chosen` is the user's instance of that."""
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
