"""Members that release 0.3 gave every `Model`. Programs may still call them, or define them."""

from typing import TYPE_CHECKING, Any

from unfolded.errors import UnfoldedError


class ReleasedMembers:
    if not TYPE_CHECKING:  # So that the type checker keeps the package from relying on them.
        has_branches, branches, paths = False, 1, 0

        def __init_subclass__(cls) -> None:
            for name in (name for name in ("branches", "paths") if name not in cls.option_names):
                if cls.has_branches or f"with_{name}" in vars(cls):
                    cls.option_names = (*cls.option_names, name)
            if cls.has_branches:
                cls.fewest_layers = 0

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
