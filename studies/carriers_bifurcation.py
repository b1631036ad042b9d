"""How infectious must carriers be for an epidemic to have a memory?

The share of cases that become carriers rises with the force of infection, and P is how infectious
they are. A saturating response turns the bifurcation at R0 = 1 backward beyond a critical P. A
sigmoid one keeps it forward, but two folds open from a cusp. This study finds each critical P from
the fold curve, and draws the diagram below, at and above it.
"""

from pathlib import Path

import holoviews as hv

import epiframe as ef

out = Path("results/carriers_bifurcation")
out.mkdir(parents=True, exist_ok=True)
R0_RANGE = (0.6, 1.6)
PLANE = {"R0": R0_RANGE, "P": (0.2, 3.0)}

# For each response: a P with a published fold, that fold, and the published critical P.
PUBLISHED = {"saturating": (5 / 3, "0.8299", "5/6"), "sigmoid": (1.8, "1.19", "0.9")}


def diagram_at(model, P):
    return ef.analyse("continuation", model.with_params(P=P), param="R0", bounds=R0_RANGE)


def special(ds, label):
    return ds.isel(point=ds.bifurcation == label)


print(f"{'response':12}{'quantity':26}{'computed':>14}{'published':>11}")
for response, (above, published_fold, published_critical) in PUBLISHED.items():
    model = ef.model("carriers", response=response)
    known = diagram_at(model, above)
    fold = special(known, "fold").sortby("R0").isel(point=-1)
    folds = ef.analyse("bifurcation_curve", model, start=fold, params=PLANE)
    crossing = special(known, "transcritical")
    threshold = ef.analyse("bifurcation_curve", model, start=crossing, params=PLANE)
    cusp = special(folds, "cusp")
    critical = cusp.P.item()

    for quantity, value, published in [
        (f"R0 at the fold, P = {above:.3g}", fold.R0.item(), published_fold),
        ("critical P", critical, published_critical),
        ("R0 at the critical P", cusp.R0.item(), ""),
    ]:
        print(f"{response:12}{quantity:26}{value:14.10f}{published:>11}")

    panels = []
    for word, P in {"below": 0.7 * critical, "at": critical, "above": above}.items():
        diagram = diagram_at(model, P)
        ef.save(diagram, out / f"{response}_{word}.nc")
        diagram["ever_infected"] = (1 - diagram.S).assign_attrs(
            long_name="share ever infected, 1 - S"
        )
        panel = ef.plot(diagram.assign_attrs(y_axis="ever_infected"))
        title = f"{response} response, {word} the critical P: P = {P:.4f}"
        panels.append(panel.opts(title=title, frame_width=340, frame_height=260))
    plane = (ef.plot(folds) * ef.plot(threshold)).opts(
        title=f"{response} response: folds and the threshold",
        frame_width=340,
        frame_height=260,
        legend_position="right",
        show_grid=True,
        padding=0.08,
    )
    ef.save(folds, out / f"{response}_fold_curve.nc")
    figure = hv.Layout([*panels, plane]).opts(shared_axes=False).cols(2)
    ef.plot(figure, out / f"{response}.html")

count = special(diagram_at(ef.model("carriers", response="sigmoid"), 0.9), "fold").sizes["point"]
print(f"At the published critical P of the sigmoid response, 0.9, the diagram has {count} folds.")
