"""Members that release 0.3 gave every `Model`, although only the adaptive model has a use for them.

Programs may still call them on any model. The package does so only in `models/variants.py`.
"""

from typing import TYPE_CHECKING

from unfolded.errors import UnfoldedError


class ReleasedHooks:
    if not TYPE_CHECKING:  # So that the type checker keeps the package from relying on them.
        has_branches = has_bit_true_form = False
        branches, paths = 1, 0

        def with_branches(self, branches: int) -> "ReleasedHooks":
            return self if branches == 1 else self._lacks("branches")

        def with_paths(self, paths: int) -> "ReleasedHooks":
            return self if paths == 0 else self._lacks("search with paths")

        def bit_true(self, table: object, qam: object, word_length: int) -> None:
            self._lacks("bit-true form")

        def exposed(self, table: object) -> object:
            return self.parameters_for(table.qam)

        def held(self, start: object) -> dict:
            return {}

        def inert(self) -> tuple:
            return ()

        def _lacks(self, what: str) -> None:
            raise UnfoldedError(f"model={self.name} has no {what}. Use model=adaptive.")
