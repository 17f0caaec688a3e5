"""Draw a run's curated sources. Usage: python from_results_to_figure.py RESULTS FIGURE.pdf."""

import sys

import matplotlib.pyplot as plt

import gluflow

folder, figure_file = sys.argv[1:]

with gluflow.open_results(folder) as results:
    path = results.path(1)
    traces = path.to_xarray()  # reads no trace yet
    best = traces.source[traces.snr.argmax("source").item()]
    trace = traces.dff.sel(source=best).compute()
    first_second = path.registered_movie(0).sel(channel=path.activity_channel, time=slice(0, 1))
    image = first_second.mean("time").compute()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
image.plot.imshow(ax=left, cmap="gray", yincrease=False, add_colorbar=False)
left.scatter(traces.x_px, traces.y_px, facecolors="none", edgecolors="cyan")
left.set(aspect="equal", title="The first second")
right.plot(trace.time, trace, linewidth=0.5)
right.set(xlabel="Time (s)", ylabel="ΔF/F", title=f"Source {best.item()}")
figure.savefig(figure_file)
