"""What .ci/lowest asks of an environment that has the lowest versions, with the given extras."""

import importlib
import importlib.metadata
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

import assim

ROOT = Path(__file__).parents[1]


def check_versions(extras: list[str]) -> None:
    """A bound that another dependency overrules would go untried, so it must be raised."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    optional = [line for extra in extras for line in project["optional-dependencies"][extra]]
    faults = []
    for wanted in map(Requirement, project["dependencies"] + optional):
        if wanted.marker and not wanted.marker.evaluate():
            continue
        found = importlib.metadata.version(wanted.name)
        bound = next((Version(one.version).release for one in wanted.specifier if one.operator == ">="), None)
        if bound is None or Version(found).release[: len(bound)] != bound:
            faults.append(f"{wanted} is declared, but the lowest that installs is {found}")
    if faults:
        sys.exit("\n".join(faults))


def import_everything() -> None:
    """Many libraries are imported only by the module that needs them."""
    for module in pkgutil.walk_packages(assim.__path__, "assim."):
        if module.name not in ("assim.__main__", "assim.parallel.mpi"):  # that needs an MPI library
            importlib.import_module(module.name)
    for name, owners in importlib.metadata.packages_distributions().items():
        declared = {Requirement(line).name.lower() for line in importlib.metadata.requires("assim")}
        if name.isidentifier() and name[0] != "_" and declared & {owner.lower() for owner in owners}:
            importlib.import_module(name)


def run_readme() -> None:
    text = (ROOT / "README.md").read_text()
    example = {"__name__": "__main__"}
    exec(re.search(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)[1], example)
    errors = example["result"]["diagnostics"]
    assert errors["rmse"][-1] < errors["forecast_rmse"][0] / 3

    # A command that needs the reader's own files is shown as text.
    shell = "".join(re.findall(r"^```sh\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    commands = re.findall(r"^assim .*", shell, re.MULTILINE)
    assert commands
    for command in commands:
        subprocess.run(shlex.split(command, comments=True), check=True)
    example["result"].to_netcdf("result.nc")
    assert assim.open_result("result.nc")["c"].equals(example["result"]["c"])


check_versions(sys.argv[1].split(","))
import_everything()
run_readme()
print("passed: the lowest versions")
