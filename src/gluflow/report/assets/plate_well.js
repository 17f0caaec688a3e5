// The selected well of `gluflow.plate`: its image and mask, its averages, and each synapse.
"use strict";
{
  const { element, axis } = gluflow;
  const part = (name, data) => ({ part: name, data });
  const line = (y, step, name, more = {}) => ({ y: [...y], step, name, panel: 0, style: "line", ...more });

  // The pixel edges round each synapse, in the form that the part `image` takes.
  function outlines({ shape: [height, width], values }, count) {
    const edges = Array.from({ length: count }, () => []);
    values.forEach((label, pixel) => {
      const [y, x] = [Math.floor(pixel / width), pixel % width];
      for (const [dy, dx] of label ? [[-1, 0], [1, 0], [0, -1], [0, 1]] : []) {
        const inside = y + dy >= 0 && y + dy < height && x + dx >= 0 && x + dx < width && values[pixel + dy * width + dx] === label;
        if (!inside) edges[label - 1].push(y + (dy - dx) / 2, x + (dx - dy) / 2, y + (dy + dx) / 2, x + (dx + dy) / 2, NaN, NaN);
      }
    });
    let end = 0;
    return {
      keys: edges.map((_, index) => String(index + 1)), colours: [],
      ends: { values: Float32Array.from(edges, (points) => (end += points.length / 2)) }, points: { values: Float32Array.from(edges.flat()) },
    };
  }

  gluflow.parts.synapseTraces = async (place, { traces, times, average, name, step, marks, topic }) => {
    const all = gluflow.rows(traces);
    const grey = { x: all.flatMap(() => [...times, NaN]), y: all.flatMap((y) => [...y, NaN]) };
    const plot = await gluflow.figure(place, "Averaged window", [
      { ...grey, mode: "lines", name: "Synapses", line: { width: 0.6, color: "#b4bcc8" }, hoverinfo: "none" },
      { y: [...average], dx: step, mode: "lines", name, line: { width: 2, color: "#1b2430" }, hoverinfo: "x+y" },
      { x: times, y: [], mode: "lines", name: "", line: { width: 2, color: "#e07b00" } },
      { ...marks, mode: "markers", name: "Half times and peak", marker: { size: 7, color: "#bd2b2b" }, hoverinfo: "x+y" },
    ], { height: 480, xaxis: axis("Time in the window (s)"), yaxis: axis("ΔF/F") });
    plot.on("plotly_click", ({ points: [point] }) => point.curveNumber || gluflow.select(topic, String(1 + Math.floor(point.pointIndex / (times.length + 1)))));
    await gluflow.on(topic, plot, (key) => Plotly.restyle(plot, { y: [[...all[key - 1]]], name: `Synapse ${key}` }, 2));
  };

  function lowRankMovie(preview, step) {
    const frames = preview.frames.map((_, frame) => gluflow.previewFrame(preview, frame));
    const values = Float32Array.from(frames.flatMap((frame) => [...frame.values]));
    const captions = preview.frames.map((frame) => `${((frame + 1) * step).toFixed(2)} s`);
    const limits = [Math.min, Math.max].map((pick) => values.filter(Number.isFinite).reduce((a, b) => pick(a, b), pick()));
    const movies = [["", { shape: [frames.length, ...frames[0].shape], values }]];
    return part("movie", { title: "Low-rank movie", movies, limits, captions });
  }

  async function wellParts(well) {
    const { keys, columns, conditions, details, names, synapses } = gluflow.plate;
    const { note, lazy, folded, starts } = details[well];
    const notes = note ? [part("text", { text: note })] : [];
    if (!lazy) return notes;
    const { image, labels, averages, traces, frames, preview } = await gluflow.revive(lazy);
    const value = (name) => columns[name][well];
    const [step, peak, topic] = [1 / value("fps"), value("peakAmp"), `synapse of ${keys[well]}`];
    const rows = [...synapses.well.keys()].filter((row) => synapses.well[row] === well);
    const marks = { x: [value("UpHalfTime"), (value("miASR") - 1) * step, value("downHalfTime")], y: [peak / 2, peak, peak / 2] };
    const shown = ["peakAmp", "tau1", "AUC", "nSynapses", "ampPA", ...conditions.filter((name) => value(name) !== null)];
    const lines = gluflow.rows(averages).slice(0, 2).map((y, row) => line(y, step, ["Synapse average", "Pixel average"][row], { start: step }));
    const main = rows.length ? 0 : 1; // without synapses, the pixel average stands in
    const spans = starts.slice(0, 200).map((start) => [(start + 1) * step, (start + folded.shape[1]) * step]);
    return [
      ...notes,
      part("facts", { items: shown.map((name) => [name, value(name)]) }),
      part("row", { minWidth: 420, parts: [
        part("image", { ...image, title: "Mean image and synapses", colours: "grey", maxHeight: 454, topic, outlines: outlines(labels, rows.length) }),
        part("synapseTraces", { traces, times: frames.map((frame) => frame * step), average: gluflow.rows(folded)[main], name: lines[main].name, step, marks: peak === null ? {} : marks, topic }),
      ] }),
      part("row", { minWidth: 420, parts: [
        part("plot", { title: "Whole trace, with the windows shaded", lines, spans, xLabel: "Time (s)", yLabels: ["ΔF/F"], height: 440 }),
        lowRankMovie(preview, step),
      ] }),
      part("table", { title: "Synapses", topic, names, keys: rows.map((_, index) => String(index + 1)), columns: names.map((name) => rows.map((row) => synapses[name][row])) }),
    ];
  }

  gluflow.parts.well = async (place) => {
    const { keys, details } = gluflow.plate;
    gluflow.menu(place, "well", "Well", keys);
    const shown = place.appendChild(element("div"));
    const linked = keys.find((key) => `#${encodeURIComponent(key)}` === window.location.hash);
    await gluflow.select("well", linked ?? keys[Math.max(0, details.findIndex(({ lazy }) => lazy))]);
    await gluflow.on("well", place, async (key) => {
      const made = await wellParts(keys.indexOf(key));
      if (gluflow.selected("well") === key) await gluflow.redraw(shown, made);
    });
  };
}
