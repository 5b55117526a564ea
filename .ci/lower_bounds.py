"""Print pip constraints that hold every dependency at the lower bound that pyproject.toml states."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
requirements = project["dependencies"] + [item for extra in project["optional-dependencies"].values() for item in extra]
print(*sorted({item.replace(">=", "==") for item in requirements if ">=" in item}), sep="\n")
