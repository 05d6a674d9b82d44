"""Small simulations for the tests of back ends, checkpoints and failures, and how to compare results."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import assim


@dataclass(frozen=True)
class Drift(assim.Simulation):
    """Stochastic, with a mask, a float32 field, a carried counter and a restart file: all feed back."""

    size: int = 12
    noise: float = 0.1

    def initial(self, member):
        heat = member.rng.normal(size=(3, self.size))
        heat[:, :2] = np.nan
        (member.workdir / "restart").write_text(repr(member.rng.normal()))
        return xr.Dataset(
            {
                "heat": (("y", "x"), heat, {"units": "K"}),
                "salt": ("x", member.rng.normal(size=self.size).astype("f4")),
                "kicks": ((), member.rng.integers(100)),
            },
            {"x": np.arange(self.size) * 1.0, "y": np.arange(3.0)},
            {"born": member.index},
        )

    def advance(self, state, start, end, member):
        restart = member.workdir / "restart"
        memory = 0.5 * float(restart.read_text()) + member.rng.normal()
        restart.write_text(repr(memory))
        state["kicks"].values[...] += 1
        push = 0.05 * memory + 1e-3 * (int(state["kicks"]) + state.attrs["born"])
        for name in ("heat", "salt"):
            values = state[name].values
            values[...] = 0.9 * values + push + self.noise * member.rng.normal(size=values.shape)
        return state


@dataclass(frozen=True)
class Faulty(Drift):
    """Fails as the file `plan` says: lines of "how member end times", with times -1 for always."""

    plan: str = ""

    def advance(self, state, start, end, member):
        state = super().advance(state, start, end, member)
        for line in Path(self.plan).read_text().splitlines():
            how, index, when, times = line.split()
            count = Path(f"{self.plan}.{index}.{when}")
            if (int(index), float(when)) != (member.index, end):
                continue
            with count.open("a") as file:
                file.write(".")
            if 0 <= int(times) < count.stat().st_size:
                continue
            if how == "raise":
                raise ZeroDivisionError("the solver broke")
            if how == "hang":
                time.sleep(600)
            if how == "nan":
                state["salt"].values[3] = np.nan
            if how.isdigit():
                os.kill(os.getpid(), int(how))
        return state


def faulty(folder, *lines, **keywords):
    plan = Path(folder) / "plan"
    plan.write_text("\n".join(lines))
    return Faulty(plan=str(plan), **keywords)


def drift_run(model=None, cycles=4, method=None, **keywords):
    twin = assim.Twin(error_std=0.5, stride=2)
    method = method or assim.LETKF(members=7, radius=4, inflation=1.05)
    return assim.run(model or Drift(), twin, method, times=np.arange(1, cycles + 1), **keywords)


def values_of(result):
    """Every array but the timings, as bytes that can be compared."""
    return {
        f"{node.path}:{name}": (
            found.dims,
            found.shape,
            found.values.tolist() if found.dtype.kind in "OUT" else found.values.tobytes(),
        )
        for node in result.subtree
        for name, found in node.to_dataset(inherit=False).variables.items()
        if not str(name).startswith("seconds_")
    }


def assert_same_bits(result, expected):
    found, wanted = values_of(result), values_of(expected)
    assert found.keys() == wanted.keys()
    assert [name for name in wanted if found[name] != wanted[name]] == []
