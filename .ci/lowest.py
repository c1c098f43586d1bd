"""Print pip constraints that hold each package that users install at its lowest allowed version."""

import re
import tomllib
from pathlib import Path

TOOLING = ("bench", "dev", "docs", "test")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
wanted = {"": project["dependencies"], **extras}
for extra, requirements in wanted.items():
    for requirement in (text for text in requirements if not text.startswith("robustcvx")):
        floor = re.match(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement)
        if floor is None:
            raise SystemExit(f"{requirement} has no lowest version")
        if extra not in TOOLING:
            print(f"{floor[1]}=={floor[2]}")
