"""Draw pattern.png, the picture in sparse.md, from the example on that page."""

import re
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter._api.minimize import minimize_call
from jaxfilter._api.options import Options

HERE = Path(__file__).parent
example = {}
exec(
    re.search(r"```python\n(.*?)\nsol = ", (HERE / "sparse.md").read_text(), re.DOTALL)[1], example
)
example["stages"] = 20
options = Options(jf.FilterInteriorPoint(sparse=True), None, None, False)
problem = example["duration"], example["guess"](), (1.0,), example["bounds"]
arguments = *problem, options, jf.Equality(example["motion"])
structure = jax.jit(lambda: minimize_call(*arguments).pose())().problem.structure

figure = Figure(figsize=(7, 3.2), layout="constrained")
axes = figure.subplots(1, 2, width_ratios=[1.4, 1])
for ax, name in zip(axes, ("Jacobian", "Hessian"), strict=True):
    colouring = getattr(structure, name.lower())
    pattern = colouring.pattern
    colours = colouring.columns[pattern.columns]
    ax.scatter(pattern.columns, pattern.rows, 7, colours, marker="s", cmap="tab10", vmax=10)
    ax.set(title=f"{name}: {colouring.count} products", xlabel="Unknown", aspect="equal")
    ax.invert_yaxis()
axes[0].set_ylabel("Constraint")
figure.savefig(HERE / "pattern.png", dpi=100)
