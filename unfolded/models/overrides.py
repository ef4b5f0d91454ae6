"""Finds out whether a subclass of a model still detects as its base class does.

If it does, it keeps the compiled kernel, and its tables run without the subclass.
"""

from typing import Any, ClassVar

from unfolded.models.identity import is_ours, owner, replaces

# The methods of `Model` that affect what a given table detects. Its other methods, such as `table`
# and `starts`, affect only which table is trained, or what that table is compared with.
DETECTING_METHODS = frozenset(
    {
        "run",
        "read_out",
        "by_layer",
        "parameters_for",
        "detector",
        "infer",
        "program",
        "compiled",
        "bit_true",
        "values",
        "_values_of",
        "with_options",
        "with_branches",
        "with_paths",
    }
)


def detecting_methods(cls: type, interface: type) -> frozenset[str]:
    """Name the methods of a model that affect detection.

    Args:
        cls: The model's class.
        interface: The class `Model`.

    Returns:
        `DETECTING_METHODS`, and every method that `cls` adds to `Model`, as `run` may call it.
    """
    added = [name for name in dir(cls) if not (hasattr(interface, name) or name.startswith("__"))]
    return DETECTING_METHODS | {name for name in added if callable(getattr(cls, name, None))}


class TracksOverrides:
    """Keeps, for each class of model, what its overrides mean for detection."""

    _kernel_applies: ClassVar[bool]  # No subclass has changed the iteration that `program` packs.
    _gives_llrs: ClassVar[bool]  # There is a `read_out`, and `run` has not been replaced since.
    _detects_as_named: ClassVar[bool]  # The class detects as the one that sets its `name` does.
    _detecting: ClassVar[frozenset[str]] = frozenset()  # The package's methods that detect.
    _noted: ClassVar[list[Any]]  # What those methods were when the three flags were set.

    @classmethod
    def _note_overrides(cls, interface: type) -> None:
        """Set the flags above. `interface` is the class `Model`."""

        def detects_as(base: type) -> bool:
            return not replaces(cls, base, detecting_methods(base, interface))

        # Without a `program` of its own, a class inherits one that packs nothing.
        kernel_class = owner(cls, "program")
        cls._kernel_applies = detects_as(
            kernel_class if issubclass(kernel_class, interface) else interface
        )
        cls._detects_as_named = not hasattr(cls, "name") or detects_as(owner(cls, "name"))
        demapper_class = owner(cls, "read_out")
        cls._gives_llrs = demapper_class is not interface and not replaces(
            cls, demapper_class, ["run"]
        )
        packaged_base = next(base for base in cls.__mro__ if is_ours(base))
        cls._detecting = detecting_methods(packaged_base, interface)
        cls._noted = [getattr(cls, name) for name in cls._detecting]

    @classmethod
    def _has_changed_since_noted(cls) -> bool:
        return vars(cls).get("_noted") != [getattr(cls, name) for name in cls._detecting]

    @property
    def _is_patched(self) -> bool:
        """Whether a method that detects has been replaced on this instance."""
        return not self._detecting.isdisjoint(vars(self))
