"""Model formulas such as ``log(y) ~ x1 + C(site)``, checked against a table's columns.

Each column is swapped for a placeholder such as ``v3``, and every other word must be on a short
list. Formulaic then expands the terms, and `expressions` computes their values.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from robustcvx.errors import InputError
from robustcvx.tables.expressions import CONSTANTS, FUNCTIONS
from robustcvx.tables.names import suggestion, tidy
from robustcvx.tables.options import tell
from robustcvx.tables.table import Table

_MOST_TERMS = 5000
_KEYWORDS = ("base", "degree", "df", "raw")
_QUOTED = r"""`[^`]+`|"[^"]+"|'[^']+'|[“„][^“”]+[“”]|‘[^’]+’"""
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])"
_WORD = r"""[^\s`"'~+\-*/:^%(){},<>=!|\[\]]+"""
_TOKEN = re.compile(
    rf"""\s*(?:Q\((?P<wrapped>{_QUOTED})\)|(?P<quoted>{_QUOTED})
    |(?P<keyword>(?:{"|".join(_KEYWORDS)})\s*=(?!=))|(?P<number>{_NUMBER})
    |(?P<function>{_WORD})\s*\(|(?P<words>{_WORD}(?:[ ]+{_WORD})*)
    |(?P<sign>\*\*|[<>=!]=|[~+\-*/:^%(){{}},<>]))""",
    re.VERBOSE,
)
_PLACEHOLDER = re.compile(r"\bv(\d+)\b")
_CONSTANT_OR_COLUMN = re.compile(r"\beither_(\w+)")


@dataclass(frozen=True)
class Formula:
    """A response and terms, as expressions in placeholders.

    A term is a tuple of factors to be multiplied. The empty term is the intercept.
    """

    response: str
    terms: tuple[tuple[str, ...], ...]
    names: tuple[str, ...]  # placeholder vN stands for names[N]
    bases: tuple[str, ...]  # base=N stands for the level bases[N]

    @property
    def factors(self) -> list[str]:
        """The distinct factors, in order of appearance."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def column(self, placeholder: str) -> str:
        """The column that a placeholder stands for."""
        return self.names[int(placeholder[1:])]

    def columns_in(self, *expressions: str) -> list[str]:
        """The distinct columns that these expressions use."""
        used = _PLACEHOLDER.findall(" ".join(expressions))
        return list(dict.fromkeys(self.names[int(number)] for number in used))

    def spelt(self, expression: str) -> str:
        """An expression with the columns' own names."""
        expression = re.sub(r", base=\d+", "", expression)
        return _PLACEHOLDER.sub(lambda match: self.column(match.group()), expression)


def mentioned(text: str) -> list[str]:
    """The words of a formula that may be columns, to help in reading the file.

    >>> mentioned("log(stack loss) ~ `Air (m/s)` + x2 - 1")
    ['stack loss', 'Air (m/s)', 'x2']
    """
    found = (m["words"] or (m["quoted"] or m["wrapped"] or "")[1:-1] for m in _TOKEN.finditer(text))
    return [name for name in found if name and name != "."]


def parse_formula(text: str, table: Table, *, reserved: Collection[str] = ()) -> Formula:
    """Check a formula against a table. A ``.`` stands for all other columns but the `reserved`."""
    text = tidy(text).replace("−", "-")
    bases: list[str] = []
    tokens = list(_tokens(text, table, bases))
    if tokens.count("~") != 1 or "~" in (tokens[0], tokens[-1]):
        raise InputError(f'the formula {text!r} must have the form "y ~ x1 + x2", in quotes')
    left, right = tokens[: tokens.index("~")], tokens[tokens.index("~") + 1 :]
    others = [
        f"v{j}"
        for j, name in enumerate(table.names)
        if f"v{j}" not in left and name not in reserved and name not in table.unnamed
    ]
    if "." in right and not others:
        raise InputError(f"{table.source} has no other columns for the '.' in the formula")
    right = [f"({' + '.join(others)})" if token == "." else token for token in right]
    try:
        response = _normal(" ".join(left))
        terms = _expand(" ".join(right).replace("( ", "("))
    except InputError as error:
        raise InputError(f"in the formula {text!r}: {error}") from None
    except Exception:  # Python's and formulaic's messages would show the placeholders
        raise InputError(
            f"cannot read the formula {text!r}; check its brackets and operators, "
            "and put arithmetic inside I(...)"
        ) from None
    response = _settled(response, table)
    terms = tuple(tuple(_settled(factor, table) for factor in term) for term in terms)
    formula = Formula(response, terms, tuple(table.names), tuple(bases))
    if not terms:
        raise InputError(f"the formula {text!r} leaves nothing to fit")
    if response in formula.factors:
        raise InputError(f"the formula has {formula.spelt(response)!r} on both sides of the ~")
    return formula


def _settled(expression: str, table: Table) -> str:
    """Decide whether ``pi`` is the number or a column of that name."""

    def meaning(match: re.Match[str]) -> str:
        word, column = match[1], table.column(match[1])
        if not _PLACEHOLDER.search(expression):  # a number alone is no term
            return f"v{table.names.index(column)}"
        if column == word:
            raise InputError(
                f"{word} in the formula could be the number or the column {column!r}; "
                f"write np.{word} for the number, or '{column}' in single quotes for the column"
            )
        tell(f"{word} in the formula is the number; for the column, write '{column}' in quotes")
        return word

    return _CONSTANT_OR_COLUMN.sub(meaning, expression)


def _tokens(text: str, table: Table, bases: list[str], *, unquoted: bool = True) -> Iterator[str]:
    position, previous = 0, ""
    awkward = [name for name in table.names if unquoted and re.search(r"[^\w. ]", name)]
    awkward.sort(key=len, reverse=True)
    while position < len(text):
        match = _TOKEN.match(text, position)
        rest = text[position:].lstrip()
        whole = _awkward_name(rest, awkward, match, table)
        if whole:
            position, token = len(text) - len(rest) + len(whole), f"v{table.names.index(whole)}"
        elif match is None:
            raise InputError(
                f"cannot read the formula at {rest[:20]!r}; "
                "put a column's name in single quotes if it has signs in it"
            )
        else:
            position, token = match.end(), _translate(match, previous, table, bases)
        previous = token
        yield token


def _awkward_name(rest: str, names: list[str], match: Any, table: Table) -> str | None:
    """A name such as ``Height (m)`` needs no quotes, unless it also reads as a formula."""
    for name in names if match and (match["function"] or match["words"]) else ():
        typed = rest[: len(name)]
        if typed.casefold() == name.casefold() and not re.match(r"\w", rest[len(name) :]):
            if typed == match["words"] or not _reads_as_formula(typed, table):
                return table.column(typed)
            tell(
                f"{typed} is read as part of the formula; for the column of that name, "
                f"write '{name}' in single quotes"
            )
    return None


def _reads_as_formula(text: str, table: Table) -> bool:
    try:
        *_, last = _tokens(text, table, [], unquoted=False)
    except InputError:
        return False
    return last == ")" or last[-1].isalnum()


def _translate(match: re.Match[str], previous: str, table: Table, bases: list[str]) -> str:
    kind = match.lastgroup
    word = match[str(kind)]
    if kind in ("quoted", "wrapped"):
        word = word[1:-1]
    if previous == "base=" and kind in ("quoted", "words", "number"):
        bases.append(word)
        return str(len(bases) - 1)
    if kind == "keyword":
        return word.replace(" ", "")
    if kind == "sign":
        return {"^": "**", "{": "I(", "}": ")"}.get(word, word)
    if kind == "number" or (kind == "words" and word == "."):
        return word
    if kind == "function":
        name = word.removeprefix("np.")
        name = {"ln": "log", "factor": "C", "centre": "center"}.get(name, name.replace("arc", "a"))
        if name not in FUNCTIONS:
            hint = suggestion(name, FUNCTIONS) or "."
            raise InputError(
                f"a formula cannot call {word!r}{hint} It can call: {', '.join(FUNCTIONS)}"
            )
        return f"{name}("
    if previous == "raw=" and word.capitalize() in ("True", "False"):
        return word.capitalize()
    if kind == "words" and (constant := word.removeprefix("np.")) in CONSTANTS:
        return f"either_{word}" if word == constant and table.find(word) else constant
    return f"v{table.names.index(table.column(word))}"


def _normal(expression: str) -> str:
    """One spelling for each expression, so that equal ones compare equal."""
    return ast.unparse(ast.parse(expression.strip(), mode="eval"))


def _expand(right: str) -> tuple[tuple[str, ...], ...]:
    from formulaic import Formula as Terms
    from formulaic.parser import DefaultFormulaParser

    if _count_terms(DefaultFormulaParser().get_ast(right)) > _MOST_TERMS:
        raise InputError(f"it expands to more than {_MOST_TERMS:,} terms")
    expanded: Any = Terms(right)
    terms = [tuple(_normal(factor.expr) for factor in term.factors) for term in expanded]
    terms = [() if term == ("1",) else term for term in terms]
    factors = (factor for term in terms for factor in term)
    if not all(_PLACEHOLDER.search(f) or _CONSTANT_OR_COLUMN.search(f) for f in factors):
        raise InputError("a number cannot be a term; put arithmetic inside I(...), as in I(2*x)")
    return tuple(terms)


def _count_terms(node: Any) -> float:
    """A bound on the number of terms, found without expanding them."""
    pending, total = [node], 0.0
    while pending:  # a loop, because a sum of a thousand columns nests a thousand deep
        node = pending.pop()
        sign = node.operator.symbol if hasattr(node, "operator") else None
        if sign is None:
            total += 1
        elif sign in "+-":
            pending.extend(node.args)
        elif sign == "**":
            count = _count_terms(node.args[0])
            if count == 1:
                # In formula algebra x^2 is just x, which is never what was meant.
                raise InputError("write a power as I(x^2); outside I(...), ^ makes interactions")
            total += count ** min(float(node.args[1].token), 20)
        else:
            first, second = map(_count_terms, node.args)
            total += first * second + (first + second if sign != ":" else 0)
    return total
