"""Members that release 0.3 gave every `Model`. Programs may still call them, or define them."""

from typing import TYPE_CHECKING

from unfolded.errors import UnfoldedError


class ReleasedMembers:
    if not TYPE_CHECKING:  # So that the type checker keeps the package from relying on them.
        has_branches, branches, paths = False, 1, 0

        def __init_subclass__(cls) -> None:
            if cls.has_branches and not cls.option_names:
                cls.option_names, cls.fewest_layers = ("branches", "paths"), 0

        def with_branches(self, branches: int) -> "ReleasedMembers":
            return self if branches == 1 else self._lacks("branches")

        def with_paths(self, paths: int) -> "ReleasedMembers":
            return self if paths == 0 else self._lacks("paths")

        def _lacks(self, what: str) -> None:
            raise UnfoldedError(f"model={self.name} has no {what}. Use model=adaptive.")
