"""The pieces from which each kind's schema is built, and the wording of their refusals."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
import pydantic

from qjax._core import key_paths
from qjax._core.errors import ModelError, suggest
from qjax._text.values import Fault, number, shown

Reader = Callable[[Any], Any]
# Each entry of a table of rates is a parameter with a path, which takes time and memory to list.
LONGEST_TABLE = 3_000_000


def ranged(accepts: Callable[[float], bool], wanted: str) -> Callable[[Any], float]:
    """Reads a number that `accepts` allows. `wanted` describes those in a refusal."""

    def read(value: Any) -> float:
        if not accepts(result := number(value)):
            raise Fault(f"is {shown(result)}. Give {wanted}.")
        return result

    return read


nonnegative = ranged(lambda x: 0 <= x < math.inf, "a finite number of 0 or more")
positive = ranged(lambda x: 0 < x < math.inf, "a finite number above 0")
probability = ranged(lambda x: 0 <= x <= 1, "a probability from 0 to 1")


def whole(least: int, *, or_inf: bool = False) -> Reader:
    """Reads a count. `5.0` is one, since other programs write counts so."""

    def read(value: Any) -> float:
        try:
            result = number(value)
        except Fault:
            raise Fault(f"is {shown(value)}. Give a whole number, with no comma or unit.") from None
        if or_inf and result == math.inf:
            return result
        if not (result >= least and result.is_integer()):
            other = ", or inf" if or_inf else ""
            raise Fault(f"is {shown(result)}. Give a whole number of {least} or more{other}.")
        if result > 2**53:
            raise Fault(f"is {shown(result)}, which is too large to count. Give at most 9e15.")
        return int(result)

    return read


def text(value: Any) -> str:
    """A string that can be written back to a file."""
    if not isinstance(value, str):
        raise Fault(f"is {shown(value)}. Give text in quotes.")
    if re.search("[\ud800-\udfff]", value):
        raise Fault("holds half of a Unicode character. Type it again.")
    return key_paths.composed(value)


def name_of(what: str) -> Reader:
    """Reads the name of a station or other member, where a table of probabilities may stand."""

    def read(value: Any) -> str:
        if not isinstance(value, str):
            raise Fault(
                f"is {shown(value)}. Give a {what}'s name in quotes, or a table from {what}s to "
                "probabilities."
            )
        return text(value)

    return read


def folded_word(word: str) -> str:
    """The one spelling by which the format knows a word."""
    return unicodedata.normalize("NFKC", word).strip().lower()


def keyword(value: Any) -> str:
    """A word of the format, in any letter case."""
    return folded_word(text(value))


def _below(key: str | int, read: Reader, value: Any) -> Any:
    try:
        return read(value)
    except Fault as fault:
        raise Fault(str(fault), key, *fault.below) from None


def _named(value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise Fault(f"is {shown(value)}. Give a table with a name for each entry.")
    table = {}
    for name, item in value.items():
        usable = isinstance(name, str) and name.strip()
        if not usable or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
            raise Fault(f"has the name {shown(name)}. Use visible text for a name.")
        if (plain := key_paths.composed(name)) in table:
            raise Fault("is given twice, with its accents stored in two ways. Keep one.", plain)
        table[plain] = item
    return table


def table_of(read: Reader) -> Reader:
    """Reads a table from names to values."""
    return lambda value: {name: _below(name, read, item) for name, item in _named(value).items()}


def list_of(read: Reader, most: float = math.inf) -> Reader:
    """Reads a list of one value or more."""

    def read_list(value: Any) -> list[Any]:
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(value, list | tuple) or not value:
            raise Fault(f"is {shown(value)}. Give a list in brackets, with at least one entry.")
        if len(value) > most:
            raise Fault(f"has {len(value):,} entries, and the limit is {most:,}. Shorten it.")
        return [_below(position, read, item) for position, item in enumerate(value)]

    return read_list


def one_or_table(one: Reader, each: Reader) -> Reader:
    """Reads a single value, or a table from names to values."""

    def read(value: Any) -> Any:
        if isinstance(value, list | tuple):
            raise Fault("is a list. Give one value, or a table such as { name = 0.5 }.")
        return table_of(each)(value) if isinstance(value, Mapping) else one(value)

    return read


def reads(read: Reader) -> Any:
    """Marks a field of a `Section` as read by this function: `Annotated[Any, reads(...)]`."""
    return pydantic.BeforeValidator(read)


def _members(value: Any) -> Mapping[str, Any]:
    if not (table := _named(value)):
        raise Fault("is empty. Add at least one entry.")
    return table


# For a table of named sections: `Annotated[dict[str, Station], MEMBERS]`.
MEMBERS = reads(_members)
Nonnegative = Annotated[Any, reads(nonnegative)]


def fold_keys(table: Any) -> dict[str, Any]:
    """A table of the format's own keys, in lower case."""
    if not isinstance(table, Mapping):
        raise Fault(f"is {shown(table)}. Give a table of keys and values.")
    folded: dict[str, Any] = {}
    for key, value in _named(table).items():
        if (word := keyword(key)) in folded:
            raise Fault("is given twice, in different letter case. Keep one.", word)
        folded[word] = value
    return folded


class Section(pydantic.BaseModel):
    """A table with fixed keys."""

    model_config = pydantic.ConfigDict(defer_build=True)

    # Keys that people try, and why they cannot work. Each text follows the key's path.
    refused: ClassVar[Mapping[str, str]] = {}
    # Keys for which JSON's null means "none". Elsewhere it is a lost number, and no default fits.
    nullable: ClassVar[tuple[str, ...]] = ()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> dict[str, Any]:
        folded = fold_keys(table)
        for key in folded:
            if key not in cls.model_fields:
                unknown = f"is not a known key. {suggest(key, cls.model_fields)}"
                raise Fault(cls.refused.get(key, unknown), key)
        return {
            key: value
            for key, value in folded.items()
            if value is not None or key not in cls.nullable
        }


def refusal(fault: Fault, *place: str | int) -> ModelError:
    """The error for a fault at this place in the file."""
    return ModelError(f"{key_paths.join(*place, *fault.below) or 'The model'} {fault}")


def at(place: Iterable[str | int], read: Reader, value: Any) -> Any:
    """Read one value outside a schema."""
    try:
        return read(value)
    except Fault as fault:
        raise refusal(fault, *place) from None


def validate(schema: type[Section], table: Any) -> dict[str, Any]:
    """The table as plain values, with only the keys that it gave."""
    try:
        return schema.model_validate(table).model_dump(exclude_unset=True)
    except pydantic.ValidationError as error:
        first = error.errors(include_input=False)[0]
    fault = first.get("ctx", {}).get("error")
    if not isinstance(fault, Fault):
        missing = first["type"] == "missing"
        fault = Fault("is missing. Add it." if missing else f"is not valid. {first['msg']}.")
    raise refusal(fault, *first["loc"])


def member(name: str, members: Mapping[str, int], what: str, *place: str | int) -> int:
    """The position of the station, class or other member that the file names at `place`."""
    if name not in members:
        path, hint = key_paths.join(*place), suggest(name, members)
        raise ModelError(f"{path} names {name!r}, which is not a {what}. {hint}")
    return members[name]
