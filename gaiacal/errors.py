"""The errors that gaiacal raises on purpose. Each message names the cause and the remedy."""

import importlib
from typing import Any

from gaiacal import version


class GaiacalError(Exception):
    """The root of all gaiacal's errors. `value` holds what was wrong, where there is one."""

    def __init__(self, message: str, value: object = None) -> None:
        super().__init__(message)
        self.value = value


class SettingError(GaiacalError, ValueError):
    """An argument, a setting or an instrument description is not valid."""


class TableError(GaiacalError, ValueError):
    """A table or an image cannot be read without guessing."""


class FileError(GaiacalError, OSError):
    """A file is missing, or cannot be written."""


class BankError(GaiacalError, OSError):
    """A bank is missing, damaged, foreign, too new or busy."""


class ConflictError(GaiacalError, ValueError):
    """New data or settings contradict what the bank already holds."""


class MissingTemplateError(GaiacalError, KeyError):
    """The bank has no template for that unit at that time."""

    __str__ = Exception.__str__  # a KeyError would quote its message


class CalibrationError(GaiacalError, RuntimeError):
    """The windows do not determine a template."""


class ClusterError(GaiacalError, ConnectionError):
    """The Dask scheduler cannot be reached, or the cluster could not finish the work."""


class MissingExtraError(GaiacalError, ImportError):
    """An optional dependency is not installed."""

    @classmethod
    def imported(cls, module: str, extra: str) -> Any:
        """Import a `module`, or raise this error to name the `extra` that provides it."""
        try:
            return importlib.import_module(module)
        except ImportError as error:
            remedy = f"in a clone, run pip install '.[{extra}]'"
            raise cls(f"this needs the '{extra}' extra: {remedy}") from error


def require_version(sender: str) -> None:
    """Raise unless this worker has the same version of gaiacal as the `sender` of its work."""
    if sender != version.__version__:
        raise ClusterError(
            f"this worker has gaiacal {version.__version__}, and its work comes from {sender}; "
            "install one version everywhere"
        )


class GaiacalWarning(UserWarning):
    """The work went on, but something deserves a look."""
