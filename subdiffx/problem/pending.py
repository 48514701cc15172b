"""What can be stated and not yet solved is refused here, so that no engine ignores it."""

from subdiffx.problem.statement import Statement
from subdiffx.runtime.errors import InputError

_PENDING = {
    #
    # Layers.
    "partition": lambda equation: equation.partition,
    "interfaces": lambda equation: equation.films,
    # The end.
}


def refuse_pending(statement: Statement) -> None:
    for feature, uses in _PENDING.items():
        if any(map(uses, statement.equations)):
            raise InputError(f"this release cannot solve a model with {feature}. Remove it.")
