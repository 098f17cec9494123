"""The package's one error and one warning."""

import warnings


class TorchknError(ValueError):
    """Raised for bad input, or for a request that cannot be met.

    The message is one line that names the cause, and the file and line if there are any. The
    commands print that line without a traceback. A file that cannot be opened raises Python's
    own `OSError` instead.

    This is a `ValueError`. When the cause is an optional package that is not installed, the error
    is an `ImportError` too, and its message has the command that installs the package.

    Example:
        ```python
        try:
            torchkn.train("examples/corpus.txt", order=0)
        except torchkn.TorchknError as error:
            print(error)
        ```
    """


class TorchknWarning(UserWarning):
    """Issued when the work went on, but in a way that the caller should know about.

    For example, training warns when a corpus is too small to estimate the discounts, and says
    which values it used instead. The commands print each warning as one line on standard error.
    This is a `UserWarning`, so Python's usual filters can hide it or make it an error.

    Example:
        ```python
        import warnings

        warnings.simplefilter("error", torchkn.TorchknWarning)
        ```
    """


def warn(message: str) -> None:
    warnings.warn(message, TorchknWarning, stacklevel=3)
