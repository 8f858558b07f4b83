"""A stage's plots as pictures that the Dagster UI shows among an asset's metadata."""

import base64
import io

import dagster as dg
import numpy as np

from dtrs_pipeline.stages.summary import Plot

MOST_TICKS = 8


def picture(plot: Plot) -> dg.MetadataValue:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(6.4, 2.9), dpi=90, layout="constrained")
    axes, (x, *columns) = figure.subplots(), plot.table.get_columns()
    for number, column in enumerate(columns):
        known = column.is_not_null()
        if plot.kind == "bars":
            width = 0.8 / len(columns)
            places = np.arange(len(x)) + (number + 0.5) * width - 0.4
            axes.bar(places, column.to_numpy(), width, label=column.name)
        else:
            axes.plot(x.filter(known), column.filter(known), marker=".", label=column.name)
    if plot.kind == "bars":
        axes.set_xticks(range(len(x)), x.to_list())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(MOST_TICKS, integer=not x.dtype.is_float()))
    axes.set(title=plot.title, xlabel=x.name)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(image := io.BytesIO(), format="png")
    encoded = base64.b64encode(image.getvalue()).decode()
    return dg.MetadataValue.md(f"![{plot.title}](data:image/png;base64,{encoded})")
