"""The loop that fits every model: of one dimension or two, of one unit or many, and of images."""

from collections.abc import Iterable
from typing import Protocol, TypeVar

Model = TypeVar("Model")
Sums = TypeVar("Sums")


class Data(Protocol[Model, Sums]):
    """Some windows, and what each step of the loop means for them."""

    def screened(self, model: Model) -> Model:
        """Fit each window's own flux and position, and adapt the screens and the noise to those."""

    def sums(self, model: Model) -> Sums:
        """Add up the normal equations of the windows that pass the screens."""

    def solved(self, model: Model, sums: Sums) -> tuple[Model, bool]:
        """Update the model from the sums, with priors that the evidence chooses.

        Also returns whether the model has settled, which means that the update was small.
        """

    def with_time_steps(self, model: Model) -> Model | None:
        """Give the model any steps in time that its residuals call for. None if there are none."""
        return None


def fit(model: Model, stages: Iterable[Data[Model, Sums]], iterations: int) -> Model:
    """Iterate on each stage until the model settles, or for at most so many `iterations`.

    A later stage has more windows or more unknowns, and starts from where the one before ended.
    """
    for data in stages:
        for left in reversed(range(iterations)):
            model = data.screened(model)
            model, settled = data.solved(model, data.sums(model))
            if settled:
                if not left or (stepped := data.with_time_steps(model)) is None:
                    break
                model = stepped
    return model
