// One source at a time: its footprint, mean event, largest event and traces. Also all sources over time.
"use strict";
{
  const { element, format } = gluflow;
  const MEASURED = { name: "least squares", colour: "#b4bcc8", style: "thin", panel: 0 };
  const FITTED = { name: "denoised", colour: "#1665c1", style: "line", panel: 0 };
  const FACTS = ["Reliability", "Score", "SNR", "Events", "Mean peak dF/F", "Origin"];
  const CLIP_FRAME_MS = 160;

  function stems({ values }, start, step) {
    const [x, y] = [[], []];
    values.forEach((peak, bin) => {
      if (Number.isNaN(peak)) return;
      x.push(start + bin * step, start + bin * step, NaN);
      y.push(0, peak, NaN);
    });
    return { x: [...x, start], y: [...y, 0] }; // plotly.js cannot lay out a panel without a point
  }

  async function wholeTrace(source, { rate, widths, marks, spans, bands }) {
    const timed = (width) => ({ start: (width - 1) / 2 / rate, step: width / rate });
    const curve = (name, look) => ({ name: "", style: "thin", y: source[name], ...timed(widths[name]), ...look });
    const others = Object.keys(widths).filter((name) => name.startsWith("channel"));
    const { start, step } = timed(widths.fitted);
    const lines = [
      curve("measured", MEASURED),
      curve("fitted", { ...FITTED, style: "thin" }),
      { ...stems(await gluflow.revive(source.peaks), start, step), name: "", style: "line", colour: "#e07b00", panel: 1 },
      ...others.map((name, index) => curve(name, { colour: "#c23c8c", panel: 2 + index })),
      curve("baseline", { colour: "#17794a", style: "line", panel: 2 + others.length }),
    ];
    const binned = widths.fitted > 1
      ? `, in bins of ${widths.fitted} frames (${format(1000 * step)} ms): grey the mean, blue the peak` : "";
    const yLabels = ["dF/F", "Ev.", ...others.map((name) => name.replace("channel ", "Ch")), "F0"];
    const data = { lines, yLabels, marks, spans, bands, title: `Whole recording${binned}${bands.length ? ". Stimuli are yellow" : ""}`, xLabel: "Time, trials joined (s)" };
    return { part: "plot", data: { ...data, weights: [3], height: 270 } };
  }

  function largestEvent({ excerpt, excerptStart }, rate) {
    const lines = excerpt?.map((y, index) => ({ y, start: excerptStart / rate, step: 1 / rate, ...[MEASURED, FITTED][index], name: "" }));
    return lines
      ? { part: "plot", data: { lines, title: "Largest event, every frame", xLabel: "", yLabels: ["dF/F"], height: 130, margin: { t: 4, b: 20 } } }
      : { part: "text", data: { text: "No event reaches export.event_threshold_sd." } };
  }

  gluflow.parts.footprint = (place, { values }) => {
    const { canvas, paint } = gluflow.screen(values.shape, (value) => gluflow.heat(value));
    paint(values.values);
    place.append(element("h3", {}, "Footprint"), canvas);
  };

  gluflow.parts.clip = (place, { frames, top, lags }) => {
    const { canvas, paint } = gluflow.screen(frames.shape.slice(1), (value) => gluflow.heat((value / top + 0.25) / 1.25));
    const [caption, pictures] = [element("h3"), gluflow.rows(frames)];
    let index = lags.indexOf(0);
    const show = () => {
      paint(pictures[index]);
      caption.textContent = `Event, ${Math.round(1000 * lags[index])} ms`;
    };
    const advance = () => {
      if (!place.isConnected) clearInterval(timer);
      index = (index + 1) % lags.length;
      if (!canvas.matches(":hover")) show();
    };
    const timer = setInterval(advance, CLIP_FRAME_MS);
    canvas.title = "The mean of its largest events. Noise shows no spot here.";
    canvas.onmouseenter = () => { index = lags.indexOf(0); show(); };
    place.append(caption, canvas);
    show();
  };

  gluflow.parts.raster = async (place, { title, topic, keys, values, limits, step }) => {
    const cells = {
      type: "heatmap", z: gluflow.rows(values), x0: step / 2, dx: step, y0: 1, zmin: limits[0], zmax: limits[1], hoverongaps: false,
      colorscale: gluflow.colours.heat, colorbar: gluflow.colourBar("dF/F"), hovertemplate: "source %{y}, %{x:.2f} s<extra></extra>",
    };
    const plot = await gluflow.figure(place, title, [cells], {
      height: 50 + Math.max(90, Math.min(420, 6 * keys.length)), margin: { l: 56, r: 12, t: 4, b: 40 }, plot_bgcolor: "#39414d",
      xaxis: gluflow.axis("Time, trials joined (s)", { showgrid: false }),
      yaxis: gluflow.axis("Source", { showgrid: false, range: [keys.length + 0.5, 0.5], ...(keys.length < 6 && { dtick: 1 }) }),
    });
    plot.on("plotly_click", ({ points: [{ pointIndex: [row] }] }) => gluflow.select(topic, keys[row]));
  };

  // Return a function that shows a source, given its key, its row, and its figures by name.
  gluflow.sourceViewer = (place, data) => {
    let [wanted, drawing] = [];
    const draw = async ([key, row, figures]) => {
      const source = data.lazy[row];
      const pictures = [
        { part: "footprint", data: { values: source.footprint } },
        source.clip ? { part: "clip", data: { ...source.clip, lags: data.lags } } : { part: "text", data: { text: "No clip" } },
        largestEvent(source, data.rate),
      ];
      await gluflow.redraw(place, [
        { part: "facts", data: { items: FACTS.map((name) => [name, figures[name]]) } },
        { part: "row", data: { parts: pictures, columns: "124px 124px minmax(0, 1fr)" } },
        await wholeTrace(source, data),
      ]);
      place.dataset.shown = key;
    };
    // While a key is held down, only the latest source is drawn.
    const catchUp = async () => {
      for (let shown; shown !== wanted;) {
        shown = wanted;
        await draw(shown);
        await new Promise((resume) => setTimeout(resume));
      }
      drawing = null;
    };
    return (...source) => {
      wanted = source;
      drawing ??= catchUp();
      return drawing;
    };
  };
}
