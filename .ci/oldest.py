"""Print a pin to the oldest version that pyproject.toml allows, for all that the tests need."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["test"]:
    versions, _, marker = requirement.partition(";")
    if not (oldest := re.match(r"([\w.\[\],-]+).*>=\s*([\w.]+)", versions)):
        raise SystemExit(f"{requirement} needs a lower bound, written with >=")
    print(f"{oldest[1]}=={oldest[2]}" + (f";{marker}" if marker else ""))
