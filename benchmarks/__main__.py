"""Run the benchmarks one after another, and write their tables into docs/benchmarks.md.

python -m benchmarks [--quick] [NAME ...]
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs" / "benchmarks.md"
SECTION = re.compile(r"(<!-- benchmarks\.(\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def main():
    known = [section.group(2) for section in SECTION.finditer(PAGE.read_text("utf-8"))]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--quick", action="store_true", help="small problems; the docs stay as they are"
    )
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}; all by default"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no benchmark {unknown.pop()}")
    for name in options.names or known:
        extra = (
            ["--quick"]
            if options.quick
            else ["--plot", PAGE.with_suffix(".png")] * (name == "peers")
        )
        command = [sys.executable, "-m", f"benchmarks.{name}", *extra]
        table = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout
        print(table, flush=True)

        def renewed(section, name=name, table=table):
            return (
                f"{section[1]}{table.strip()}\n{section[3]}" if section[2] == name else section[0]
            )

        if not options.quick:
            PAGE.write_text(SECTION.sub(renewed, PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
