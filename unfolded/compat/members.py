"""Members that earlier releases gave every `Model`. Programs may still call or define them."""

from typing import TYPE_CHECKING, Any

from unfolded.errors import UnfoldedError

# From a method's name up to release 0.5 to its present name.
RENAMED_METHODS = {
    "signed": "with_fingerprint",
    "held": "frozen_values",
    "inert": "unused_parameters",
    "yardsticks": "training_baselines",
}


def mirror_renamed_methods(cls: type) -> None:
    """Give a class each renamed method under both names, whichever name it was defined with.

    The framework then finds an override under an old name, and `super()` works with either name.
    """
    for names in RENAMED_METHODS.items():
        members = next(vars(base) for base in cls.__mro__ if vars(base).keys() & names)
        defined = [name for name in names if name in members]
        if len(defined) == 1 and callable(getattr(cls, defined[0])):
            for name in names:
                setattr(cls, name, members[defined[0]])


class ReleasedMembers:
    """The old names of renamed methods, and the members for branches and paths of release 0.3."""

    if not TYPE_CHECKING:  # So that the type checker keeps the package from relying on them.
        has_branches, branches, paths = False, 1, 0

        def __init_subclass__(cls) -> None:
            mirror_renamed_methods(cls)
            for name in ("branches", "paths"):
                has_option = cls.has_branches or f"with_{name}" in vars(cls)
                if has_option and name not in cls.option_names:
                    cls.option_names = (*cls.option_names, name)
            if cls.has_branches:
                cls.fewest_layers = 0

        def __setattr__(self, name: str, value: Any) -> None:
            super().__setattr__(name, value)
            for names in RENAMED_METHODS.items():
                if name in names and callable(value):  # A method is replaced on one instance.
                    vars(self).update(dict.fromkeys(names, value))

        def with_branches(self, branches: int) -> "ReleasedMembers":
            return self if branches == 1 else self._lacks("branches")

        def with_paths(self, paths: int) -> "ReleasedMembers":
            return self if paths == 0 else self._lacks("paths")

        def _lacks(self, what: str) -> None:
            raise UnfoldedError(f"model={self.name} has no {what}. Use model=adaptive.")


def runs(model: Any) -> Any:
    """Marks a function of (model, table, qam) as the model's `detector`."""

    def mark(builder: Any) -> Any:
        model.detector = lambda self, table, qam=None: builder(self, table, qam)
        return builder

    return mark
