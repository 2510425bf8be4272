"""Opening saved results."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from stwmpanel.errors import StwmError
from stwmpanel.estimators.problem import Estimate
from stwmpanel.models.lasso import restore_lasso
from stwmpanel.models.methods import METHODS
from stwmpanel.models.named import CLASSES
from stwmpanel.results import storage
from stwmpanel.results.fit import SpatialResults
from stwmpanel.results.setup import Setup


def _restore_fit(state: dict[str, Any]) -> SpatialResults:
    setup, options = Setup.from_state(state["setup"]), state["options"]
    model = CLASSES[setup.spec.name]._from_setup(setup)
    estimate = Estimate.kinds[state["tag"]](**state["estimate"])
    return METHODS[options["method"]].results(model, estimate, options)


_KINDS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "fit": _restore_fit,
    "lasso": restore_lasso,
}


def load(path: storage.Target) -> Any:
    """Open a result that its ``save`` wrote. The original data are not needed.

    A saved result can run code when it is opened or used, so open only files that you trust.
    """
    kind, state = storage.read(path)
    if kind not in _KINDS:
        raise StwmError(
            f"The file holds a result of the kind {kind!r}. Upgrade stwmpanel to open it."
        )
    return _KINDS[kind](state)
