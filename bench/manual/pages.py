"""Writing stored results into the manual: its marked regions, and its pictures."""

import re
from collections.abc import Callable
from pathlib import Path

from bench.manual import dependability, headline, methods, speed, topics
from bench.manual.parts import PARTS
from bench.manual.store import NotMeasured, Results

ROOT = Path(__file__).parents[2]
REGION = re.compile(r"^<!-- measured: (?P<name>[\w-]+) -->\n(?P<text>.*?)^<!-- end -->$", re.MULTILINE | re.DOTALL)


def machine(results: Results) -> str:
    """One line if every part ran with the same machine and versions. Otherwise it says which did not."""
    ran: dict[str, list[str]] = {}
    for name in filter(results.__contains__, PARTS):
        ran.setdefault(results.finished(name).environment, []).append(f"`{name}`")
    if not ran:
        raise NotMeasured(next(iter(PARTS)))
    usual, *others = sorted(ran, key=lambda environment: -len(ran[environment]))
    lines = [usual, *(f"For {', '.join(ran[other])}: {other}" for other in others)]
    if missing := [f"`{name}`" for name in PARTS if name not in results and name != "peer-builds"]:
        lines.append(f"The tables that need {', '.join(missing)} are from an earlier run.")
    return "\n".join(lines)


# Each gives the Markdown of the region of its name.
WRITERS: dict[str, Callable[[Results], str]] = {
    "machine": machine,
    **headline.WRITERS,
    **dependability.WRITERS,
    **speed.WRITERS,
    **topics.WRITERS,
    **methods.WRITERS,
}
# Each saves its pictures in a folder.
PICTURES: dict[str, Callable[[Results, Path], None]] = dependability.PICTURES | speed.PICTURES | methods.PICTURES


def pages(root: Path = ROOT) -> list[Path]:
    return [*root.glob("README.md"), *sorted(root.glob("docs/**/*.md")), *sorted(root.glob("bench/tables/*.md"))]


def write(results: Results, root: Path = ROOT) -> dict[str, str]:
    """Rewrite all that has its results. Returns each region or picture that was left, and a part that it lacks."""
    left = {}

    def renewed(region: re.Match[str]) -> str:
        name = region["name"]
        try:
            return f"<!-- measured: {name} -->\n\n{WRITERS[name](results).strip()}\n\n<!-- end -->"
        except NotMeasured as missing:
            left[name] = str(missing)
            return region[0]

    for page in pages(root):
        old = page.read_text(encoding="utf-8")
        if (new := REGION.sub(renewed, old)) != old:
            page.write_text(new, encoding="utf-8")
    for name, draw in PICTURES.items():
        try:
            draw(results, root / "docs" / "images")
        except NotMeasured as missing:
            left[name] = str(missing)
    return left
