"""Write docs/api.md from the docstrings. With ``--check``, fail if the page is not current."""

import enum
import inspect
import re
import sys
import textwrap
from pathlib import Path
from typing import Any

import jocfpa
from jocfpa import plot, problems, result, study
from jocfpa.solvers.ocfpa import operators

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

<!-- `make reference` writes this page from the docstrings. Edit those. -->

This page lists what is public. A program that uses these names keeps working in later releases.
[Guarantees and limits](guarantees.md) says what holds for every call, and
[the command](command.md) has its own page. `jocfpa.__version__` is the version, as a string.
"""
SECTIONS = {
    "Solving and fitting": (
        jocfpa,
        ["ocfpa_solve", "ocfpa_fit", "ocfpa_pareto", "ocfpa_run", "compare", "band"],
    ),
    "Results": (jocfpa, ["Result", "Fit", "Status"]),
    "Parts of results": (result, ["Minima", "Intervals", "Front"]),
    "Studies": (study, ["Study"]),
    "Methods": (jocfpa, ["OCFPA", "AdaptiveOCFPA", "levy"]),
    "Operators": (operators, ["Flowers"]),
    "Other objectives": (jocfpa, ["black_box", "AskTell", "scipy_method"]),
    "Test problems": (problems, problems.__all__),
    "Plots": (plot, plot.__all__),
}
MEMBERS = {
    "Result": ["best", "to_frame", "to_xarray"],
    "Study": ["summary", "to_frame"],
    "AskTell": ["ask", "tell", "done", "result", "save", "load"],
    "Problem": ["options"],
}
# Users do not build these.
RETURNED = {"Result", "Fit", "Status", "Minima", "Intervals", "Front", "Study", "Flowers"}


def signature(name: str, thing: Any) -> str:
    parts, keywords_only = [], False
    for parameter in inspect.signature(thing).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not keywords_only:
            parts, keywords_only = [*parts, "*"], True
        if parameter.name != "self":
            parts.append(str(parameter.replace(annotation=parameter.empty)))
    lines = textwrap.wrap(f"{name}({', '.join(parts)})", 88, subsequent_indent="    ")
    return "\n".join(["```text", *lines, "```"])


def block(text: str) -> str:
    """Turn one paragraph or section of a docstring into Markdown."""
    title, _, body = text.partition("\n")
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if title == "Returns:":
        return "**Returns.** " + " ".join(body.split())
    if title not in ("Args:", "Attributes:"):
        return text
    entries = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", body, re.M)
    rows = (f"| `{name}` | {' '.join(meaning.split())} |" for name, meaning in entries)
    return "\n".join(
        [f"| {'Argument' if title == 'Args:' else 'Field'} | Meaning |", "| --- | --- |", *rows]
    )


def entry(name: str, thing: Any, level: int) -> list[str]:
    parts, short = [f"{'#' * level} {name}"], name.rpartition(".")[2]
    if callable(thing) and short not in RETURNED:
        parts.append(signature(short, thing))
    parts += [
        block(text).replace("``", "`").replace("``", "```")
        for text in inspect.getdoc(thing).split("\n\n")
    ]
    if isinstance(thing, enum.EnumType):
        rows = (f"| `{status.name}` | {status.value} | {status.message} |" for status in thing)
        parts.append("\n".join(["| Name | Value | Message |", "| --- | --- | --- |", *rows]))
    for member in MEMBERS.get(short, ()):
        parts += entry(f"{short}.{member}", getattr(thing, member), level + 1)
    return parts


def page() -> str:
    parts = [HEAD.rstrip()]
    for title, (module, names) in SECTIONS.items():
        prefix = "" if module in (result, study, operators) else f"{module.__name__}."
        parts.append(f"## {title}")
        parts += [part for name in names for part in entry(prefix + name, getattr(module, name), 3)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        sys.exit("docs/api.md is not current. Run `make reference`.")
