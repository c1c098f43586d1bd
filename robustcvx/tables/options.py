"""What a user can say about a file where the file itself leaves doubt."""

from __future__ import annotations

from dataclasses import dataclass

from robustcvx.errors import InputError, warn

SPACE = " "
_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": SPACE, "comma": ",", "semicolon": ";"}
_DECIMAL_WORDS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class TableWarning(UserWarning):
    """A table was read, but something in it was assumed or left out.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=TableWarning):
    ...     pass  # a file read here must be clean
    """


class MissingHeaderError(InputError):
    """No row names the `width` columns of a table."""

    width = 0


def tell(message: str) -> None:
    """Say aloud what was assumed or left out."""
    warn(TableWarning(message))


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. Whatever is None is worked out from the file.

    Attributes
    ----------
    separator : str
        One character, or ``tab``, ``space``, ``comma`` or ``semicolon``.
    decimal : str
        ``point`` or ``comma``. The other mark then groups thousands.
    encoding : str
        Any encoding that Python knows, such as ``cp1250``.
    header_line : int
        The line that names the columns, counted from 1.
    columns : str
        Names, separated by commas, for a file that has no header.
    sheet : str
        The name of a worksheet, or its number counted from 1.

    Examples
    --------
    >>> ReadOptions(separator="semicolon", decimal="comma").decimal
    ','
    """

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    columns: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.separator is not None:
            separator = _SEPARATOR_WORDS.get(self.separator.lower(), self.separator)
            if len(separator) != 1 or separator in '"\r\n':
                raise InputError(
                    f"--separator must be one character, 'tab' or 'space', not {self.separator!r}"
                )
            object.__setattr__(self, "separator", separator)
        if self.decimal is not None:
            if self.decimal.lower() not in _DECIMAL_WORDS:
                raise InputError(f"--decimal must be 'point' or 'comma', not {self.decimal!r}")
            object.__setattr__(self, "decimal", _DECIMAL_WORDS[self.decimal.lower()])
        if self.header_line is not None and self.header_line < 1:
            raise InputError(f"--header-line counts from 1, so it cannot be {self.header_line}")

    @property
    def names(self) -> list[str] | None:
        """The names in `columns`."""
        return None if self.columns is None else [n.strip() for n in self.columns.split(",")]
