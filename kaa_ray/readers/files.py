"""Reads text and TOML files as editors and people save them."""

import codecs
import logging
import re
import tomllib
from pathlib import Path
from typing import Any

from kaa_ray import limits
from kaa_ray.errors import InputError, printable, shorten
from kaa_ray.model.numbers import read_decimal
from kaa_ray.readers.parser import TOO_DEEP, too_deep

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_STRING_OR_COMMENT = re.compile(
    r"""("{3}(?:[^\\]|\\.)*?(?:"{3}|\Z)|'{3}.*?(?:'{3}|\Z)"""
    r"""|"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#[^\n]*)""",
    re.DOTALL,
)
_HINTS = (
    (r"=\s*-?[0-9]+,[0-9]", "Write decimals with a point, not a comma."),
    (r"[=\[,]\s*-?\.[0-9]|[0-9]\.\s*([,\]]|$)", "Put a digit on both sides of a decimal point."),
    (r"\[[^\]]*;", "Separate values with commas, and write decimals with a point."),
    (r"^[^=\"'#\[]*[+*/(][^=]*=", 'Put a key that is an expression in quotes: "x + y" = [0, 1].'),
    (r"^\s*\w+'\s*=", 'Name the variable without a prime: x = "…" under [ode].'),
    (r"=\s*[^\"'\s\[]", 'Put text and expressions in straight quotes: x = "y + 1".'),
)


def read_text(path: Path) -> str:
    """The file's text with ``\\n`` line ends, whatever its encoding."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{printable(str(path))}: {reason}. Check the path.") from None
    shown = printable(str(path))
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"{shown}: the file is past the limit of {limits.FILE_BYTES:,} bytes. Shorten it."
        )
    return re.sub(r"\r{0,2}\n|\r", "\n", _decode(data, shown)).strip("\ufeff\x1a")


def _decode(data: bytes, source: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    even, odd = (data[start:200:2].count(0) for start in (0, 1))
    if encoding == "utf-8" and even + odd > len(data[:200]) // 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding, "surrogateescape" if "8" in encoding else "strict")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{source}: this is not a text file, or it is damaged. Save it as UTF-8.")
    if first := _STRAY_BYTES.search(text):
        logging.getLogger("kaa_ray").warning(
            f"{source}, line {text.count(chr(10), 0, first.start()) + 1}: "
            "this is not UTF-8, so it is "
            "read as Windows-1252. If letters come out wrong, save the file as UTF-8."
        )
    return _STRAY_BYTES.sub(
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
    )


def _as_typed(code: str) -> str:
    """Make valid what TOML forbids outside quotes but has one meaning: ``θ = [−1, 1]``."""
    code = re.sub(r"[\u00a0\u2009\u202f\u3000]", " ", code).replace("\u200b", "")
    code = re.sub(r"[“”„]([^“”„\n]*)[“”]", r'"\1"', code)
    code = re.sub(r"[−–](?=[0-9i∞])", "-", code).replace("∞", "inf")

    def quoted(match: re.Match[str]) -> str:
        parts = (part if part.isascii() else f'"{part}"' for part in match[2].split("."))
        return match[1] + ".".join(parts)

    return re.sub(r"(?m)(^[ \t]*+)([\w.\u0300-\u036f]++)(?=[ \t]*=)", quoted, code)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """The file's entries, with exact Decimals for its floats."""
    parts = _STRING_OR_COMMENT.split(text)
    bare = "".join(part if i % 2 == 0 else "s" for i, part in enumerate(parts))
    try:
        if too_deep(bare) is not None:
            raise InputError(TOO_DEEP)
        dots = max(run.count(".") for run in re.split(r"[\n,=]", bare))
        limits.check("the nesting of a key", dots, limits.NESTING, "Flatten it.")
        parts[::2] = map(_as_typed, parts[::2])
        return tomllib.loads("".join(parts), parse_float=read_decimal)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text, source)) from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except ValueError:
        raise InputError(
            f"{source}: a number has more digits than the limit of {limits.NUMBER_DIGITS:,}."
        ) from None


def _explain(problem: str, text: str, source: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column (\d+)|end of document)\)$", problem)
    lines = text.rstrip("\n").split("\n")
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    line = lines[number - 1][:200]
    problem = shorten(problem[: place.start()] if place else problem, 100)
    if problem.startswith(("Cannot overwrite", "Cannot declare")):
        hint = "A key or a table is given twice; remove one."
    else:
        hints = (hint for pattern, hint in _HINTS if re.search(pattern, line))
        hint = next(hints, "Check the quotes and brackets there.")
    column = f", column {place[2]}" if place and place[2] else ""
    return (
        f"{source}, line {number}{column}: not valid TOML ({problem}). "
        f"{hint}\n    {shorten(line, 90)}"
    )


def read_assignment(text: object) -> tuple[str, str | list[str]]:
    """``mu=2`` or ``x=[0,0.1]``, with the values left as text."""
    name, _, value = (part.strip() for part in str(text).partition("="))
    if not name or not value:
        raise InputError(f"set: '{shorten(str(text))}' is not NAME=VALUE. Write mu=2 or x=[0,0.1].")
    if value.startswith("[") and value.endswith("]"):
        return name, [end.strip() for end in value[1:-1].split(",")]
    return name, value


def line_of(text: str, table: str, key: str) -> int | None:
    """The line of a key in a table ("" is the top level), or else of the table's heading."""
    current, heading = "", None
    for number, line in enumerate(text.split("\n"), start=1):
        line = line.strip()
        if line.startswith("[") and not line.startswith('["'):
            current = line.split("#")[0].strip("[] \t")
            if heading is None and current == (table or key):
                heading = number
        elif current == table and key and line.partition("=")[0].strip(" \t\"'") == key:
            return number
    return heading
